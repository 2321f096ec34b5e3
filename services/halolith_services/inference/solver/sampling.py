"""The value of a smooth periodic image between its pixels."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from halolith_services.inference.solver.filters import wrapped

# 1 − δ²/6 + δ⁴/36, the first terms of 1 / (1 + δ²/6), which undoes the cubic B-spline's own smoothing.
_SHARPEN = (3 / 2, -5 / 18, 1 / 36)


class Sampler:
    """Cubic B-spline interpolation of images `[window, focus, y, x]` at fixed points, giving `[focus, point]`.

    It errs by 0.1% of a wave that is nine pixels long, and by 2% at half that length.
    """

    def __init__(
        self, window: NDArray[np.int64], place_px: NDArray[np.complex128], shape: tuple[int, int], like: Tensor
    ) -> None:
        """Places are x + iy from the lower left corner of their `window`."""
        (rows, row_weights), (columns, column_weights) = _taps(place_px.imag, shape[0]), _taps(place_px.real, shape[1])
        pixels = (window[:, None, None] * shape[0] + rows[:, :, None]) * shape[1] + columns[:, None, :]
        self._pixels = torch.from_numpy(pixels.reshape(-1)).to(like.device)
        self._weights = torch.from_numpy((row_weights[:, :, None] * column_weights[:, None, :]).reshape(-1, 16)).to(
            like
        )

    def sample(self, images: Tensor) -> Tensor:
        planes = _sharpened(images).transpose(0, 1).flatten(1)
        return torch.stack([(one.index_select(0, self._pixels).view(-1, 16) * self._weights).sum(1) for one in planes])

    def spread(self, values: Tensor, like: Tensor) -> Tensor:
        """The transpose of `sample`, in the shape of the images `like`."""
        planes = like.new_zeros(like.transpose(0, 1).shape)
        for plane, one in zip(planes, values, strict=True):
            plane.view(-1).scatter_add_(0, self._pixels, (one[:, None] * self._weights).view(-1))
        return _sharpened(planes.transpose(0, 1))


def _taps(place_px: NDArray[np.float64], size: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The four pixels round each place, along one axis, and their weights."""
    pixels = np.floor(place_px - 0.5).astype(np.int64)[:, None] + np.arange(-1, 3)
    distance = abs(place_px[:, None] - 0.5 - pixels)
    return pixels % size, ((2 - distance) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _sharpened(images: Tensor) -> Tensor:
    images = wrapped(images, 2)
    for axis in (-2, -1):
        far_low, low, middle, high, far_high = (images.narrow(axis, at, images.shape[axis] - 4) for at in range(5))
        images = (middle * _SHARPEN[0]).add_(low + high, alpha=_SHARPEN[1]).add_(far_low + far_high, alpha=_SHARPEN[2])
    return images
