"""The gradients of the solver's two losses, over a batch of windows. See `Backend`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from halolith.contract.moves import Indices, Points
from halolith_services.backends.in_torch.fields import blur, like
from halolith_services.compiled.formulas import (
    AreaWeights,
    EdgeWeights,
    band_pulls,
    developed,
    fidelity_pull,
    place_pulls,
    side_pulls,
    topology_pull,
)
from halolith_services.compiled.losses import AreaCorners


def edge_gradient(
    sites: Sequence[tuple[Points, NDArray[Any]]], bounds: Tensor, foci: NDArray[Any]
) -> Callable[[Tensor, Tensor | None, EdgeWeights], Tensor]:
    window = np.concatenate([np.full(len(lengths), index) for index, (_, lengths) in enumerate(sites)])
    sampler = Sampler(np.tile(window, 3), np.hstack([at for at, _ in sites]).ravel(), bounds)
    lengths = like(np.concatenate([one for _, one in sites]), bounds)
    least, most, share = like(foci, bounds).T[:, :, None]
    is_focus = like(np.eye(len(foci))[..., None], bounds)
    floor, ceiling = bounds[..., :1, :, :] / least[..., None], bounds[..., 1:, :, :] / most[..., None]

    def gradient(images: Tensor, residual: Tensor | None, weights: EdgeWeights) -> Tensor:
        images, nominal = images if residual is None else images.add_(residual), weights.nominal
        inside, outside, on_edge = (sampler.sample(images) / weights.threshold).unflatten(1, (3, len(window))).unbind(1)
        by_place = place_pulls(inside[nominal], outside[nominal], on_edge[nominal], weights)
        by_rise, by_value = (one * is_focus[nominal] for one in by_place)
        by_sides = side_pulls(inside, outside, by_rise, least, most, share, weights)
        pulls = torch.stack([*by_sides, by_value * (2 * weights.tolerance)], 1) * (lengths / weights.threshold)
        return sampler.spread(pulls.flatten(1), onto=topology_pull(images, floor, ceiling, weights.topology))

    return gradient


def area_gradient(
    images: Tensor, target: Tensor, emphasis: Tensor, corners: AreaCorners, weights: AreaWeights
) -> Tensor:
    gradient, huber = torch.zeros_like(images), target
    fidelity, outer, inner = ([(int(at), dose, share) for at, dose, share in one.tolist()] for one in corners)
    if weights.edge:
        error = developed(images[..., fidelity[0][0], :, :] * fidelity[0][1], weights) - target
        huber = blur(blur(error, 1).clamp_(-weights.edge_knee, weights.edge_knee), 1)
    for index, (focus, dose, share) in enumerate(fidelity):
        image = images[..., focus, :, :]
        gradient[..., focus, :, :] += fidelity_pull(image, target, emphasis, huber, dose, share, not index, weights)
    if outer:
        exposures = [torch.stack([images[..., at, :, :] * dose for at, dose, _ in one]) for one in (outer, inner)]
        (most, brightest), (least, dimmest) = exposures[0].max(0), exposures[1].min(0)
        by_most, by_least = band_pulls(most, least, weights)
        for rivals, winner, pull in ((outer, brightest, by_most), (inner, dimmest, by_least)):
            for index, (focus, dose, _) in enumerate(rivals):
                gradient[..., focus, :, :] += pull * (winner == index) * dose
    return gradient


class Sampler:
    """Reads images, given as cubic B-splines `[window, focus, y, x]`, at fixed points between their pixels.

    An imager gives a spline's coefficients as cheaply as the image itself. The spline errs by 0.1% of a wave that is
    nine pixels long, and by 2% at half that length.
    """

    def __init__(self, window: Indices, place_px: Points, images: Tensor) -> None:
        """Prepare to read at `place_px`: for each point, x + iy from the lower left of the window it is in.

        `window` holds the index of that window.
        """
        shape = images.shape[-2:]
        (rows, row_weights), (columns, column_weights) = _taps(place_px.imag, shape[0]), _taps(place_px.real, shape[1])
        pixels = (window[:, None, None] * shape[0] + rows[:, :, None]) * shape[1] + columns[:, None, :]
        weights = (row_weights[:, :, None] * column_weights[:, None, :]).reshape(-1, 16)
        self._pixels, self._weights = like(pixels.reshape(-1), images), like(weights, images)

    def sample(self, images: Tensor) -> Tensor:
        """The values `[focus, point]` of the splines `[window, focus, y, x]` at the points."""
        taps = images.transpose(0, 1).flatten(1).index_select(1, self._pixels)
        return (taps.unflatten(1, self._weights.shape) * self._weights).sum(2)

    def spread(self, values: Tensor, onto: Tensor) -> Tensor:
        """Add `values` `[focus, point]` to the pixels of `onto` round each point, which may be overwritten.

        This is the transpose of `sample`, and so carries a gradient back from the points to the images.
        """
        planes = onto.transpose(0, 1).contiguous()
        planes.view(len(planes), -1).index_add_(1, self._pixels, (values[..., None] * self._weights).flatten(1))
        return planes.transpose(0, 1)


def _taps(place_px: NDArray[np.float64], size: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The four pixels round each place, along one axis, and their weights."""
    pixels = np.floor(place_px - 0.5).astype(np.int64)[:, None] + np.arange(-1, 3)
    distance = abs(place_px[:, None] - 0.5 - pixels)
    far, near = 2 - distance, np.maximum(1 - distance, 0)
    return pixels % size, (far * far * far - 4 * near * near * near) / 6
