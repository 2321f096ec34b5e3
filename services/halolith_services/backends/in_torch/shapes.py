"""From the fragments' offsets to pixels, and back again for gradients."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from halolith.contract.moves import Edges, Indices, Points, counting
from halolith_services.backends.in_torch.fields import like


class SummedShapes:
    """Moving shapes whose pixels are sums of impulses."""

    def __init__(self, edges: Edges, pieces: Indices, pixel_nm: float, kept_nm: complex, pixels: Tensor) -> None:
        fragment, index = counting(pieces)
        self._shape, self._pixel_nm = (pixels.shape[-2], pixels.shape[-1]), pixel_nm
        self._kept_px = as_pairs(np.array(kept_nm / pixel_nm), pixels)
        self._start, self._levers = as_pairs(edges.start / pixel_nm, pixels), as_pairs(edges.levers / pixel_nm, pixels)
        self._pull = as_pairs(edges.direction * pixel_nm / edges.length / pieces, pixels)
        self._previous, self._following, self._fragment = (
            like(one, pixels) for one in (edges.previous, edges.following, fragment)
        )
        self._bounds = like(np.array([index, index + 1]) / pieces[fragment], pixels)[..., None]
        self._upright = like(np.flatnonzero(abs(edges.direction.imag[fragment]) > 1e-9), pixels)

    def coverage(self, offsets_nm: Tensor) -> Tensor:
        starts, ends = self._moved(offsets_nm)
        fragment = self._fragment[self._upright]
        pieces = starts[fragment].lerp(ends[fragment], self._bounds[:, self._upright])
        segments = torch.cat([pieces, torch.stack([ends, starts[self._following]])], 1)
        return filled(segments.clamp_(0 * self._kept_px, self._kept_px), self._shape)

    def gradient(self, offsets_nm: Tensor, by_pixel: Tensor) -> Tensor:
        starts, ends = self._moved(offsets_nm)
        middles = starts[self._fragment].lerp(ends[self._fragment], self._bounds.mean(0))
        sums = torch.zeros_like(offsets_nm).index_add_(
            0, self._fragment, sampled(by_pixel, middles * (len(by_pixel) / self._shape[0]))
        )
        return sums * ((ends - starts) * self._pull).sum(-1)

    def _moved(self, offsets_nm: Tensor) -> tuple[Tensor, Tensor]:
        offsets = torch.stack([offsets_nm[self._previous], offsets_nm])[..., None]
        ends_before, starts = self._start + (self._levers * offsets).sum(1)
        return starts, ends_before[self._following]


def as_pairs(points: Points, pixels: Tensor) -> Tensor:
    """Complex points as a tensor `[..., (x, y)]`, with the type and device of `pixels`."""
    return torch.from_numpy(np.stack([points.real, points.imag], -1)).to(pixels)


def filled(segments: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The coverage of closed rings of segments `[(start, end), segment, (x, y)]`, in pixels within the raster.

    This is the on-device twin of `halolith_services.geometry.raster.filled`, which the tests hold it to.
    A rising segment adds all to its right, and a falling one takes that away. So each is two opposite impulses,
    summed along both axes. That is exact for upright segments, and nearly so for short slanted ones.
    """
    x, y, width = segments[..., 0].mean(0), segments[..., 1], shape[1] + 2
    column, row = x.floor(), y.floor()
    right, above = x - column, y - row
    at = (row.long() * width + column.long()).flatten()
    sign = torch.stack([torch.ones_like(x), -torch.ones_like(x)]) * (y[0] != y[1])
    impulses = segments.new_zeros((shape[0] + 2) * width)
    for rows, along_y in ((0, sign - sign * above), (width, sign * above)):
        impulses.index_add_(0, at + rows, (along_y * (1 - right)).flatten())
        impulses.index_add_(0, at + (rows + 1), (along_y * right).flatten())
    return impulses.view(-1, width).cumsum_(1).cumsum_(0)[: shape[0], : shape[1]]


def sampled(image: Tensor, places_px: Tensor) -> Tensor:
    """The values `[..., place]` of an image `[..., y, x]`, interpolated at rows of x and y."""
    height, width = image.shape[-2:]
    where = torch.stack([places_px[:, 0] * (2 / width), places_px[:, 1] * (2 / height)], -1) - 1
    planes = image.reshape(1, -1, height, width)
    values = torch.nn.functional.grid_sample(planes, where[None, None], padding_mode="border", align_corners=False)
    return values.view(*image.shape[:-2], len(places_px))
