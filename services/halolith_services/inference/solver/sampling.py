"""The value of a smooth periodic image between its pixels."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.losses import Taps
from halolith_services.optics.paths import (
    Tensor,
    torch,
)


class Sampler:
    """Reads images, given as cubic B-splines `[window, focus, y, x]`, at fixed points between their pixels.

    An imager gives a spline's coefficients as cheaply as the image itself. The spline errs by 0.1% of a wave that is
    nine pixels long, and by 2% at half that length.
    """

    def __init__(
        self, window: NDArray[np.int64], place_px: NDArray[np.complex128], shape: tuple[int, int], images: Tensor
    ) -> None:
        """Prepare to read at `place_px`: for each point, x + iy from the lower left of the window it is in.

        `window` holds the index of that window.
        """
        (rows, row_weights), (columns, column_weights) = _taps(place_px.imag, shape[0]), _taps(place_px.real, shape[1])
        pixels = (window[:, None, None] * shape[0] + rows[:, :, None]) * shape[1] + columns[:, None, :]
        weights = (row_weights[:, :, None] * column_weights[:, None, :]).reshape(-1, 16)
        self._pixels, self._weights = (
            torch.from_numpy(pixels.reshape(-1)).to(images.device),
            torch.from_numpy(weights).to(images),
        )

    def sample(self, images: Tensor) -> Tensor:
        """The values `[focus, point]` of the splines `[window, focus, y, x]` at the points."""
        planes = images.transpose(0, 1).flatten(1)
        return torch.stack([(one.index_select(0, self._pixels).view(-1, 16) * self._weights).sum(1) for one in planes])

    def spread(self, values: Tensor, onto: Tensor) -> Tensor:
        """Add `values` `[focus, point]` to the pixels of `onto` round each point, in place, and return `onto`.

        This is the transpose of `sample`, and so carries a gradient back from the points to the images.
        """
        for plane, one in zip(onto.transpose(0, 1), values, strict=True):
            spread = onto.new_zeros(plane.numel()).index_add_(0, self._pixels, (one[:, None] * self._weights).view(-1))
            plane += spread.view(plane.shape)
        return onto


def spline_points(place_px: NDArray[np.complex128], shape: tuple[int, int]) -> Taps:
    """The same points in one window, as the compiled kernels take them."""
    centred = np.column_stack([place_px.imag, place_px.real]) - 0.5
    whole = np.floor(centred)
    y, x = ((whole.astype(np.int32) - 1) % np.array(shape, np.int32)).T
    first = y * shape[1] + x
    return Taps(np.where((y + 4 > shape[0]) | (x + 4 > shape[1]), ~first, first), (centred - whole).astype(np.float32))


def _taps(place_px: NDArray[np.float64], size: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The four pixels round each place, along one axis, and their weights."""
    pixels = np.floor(place_px - 0.5).astype(np.int64)[:, None] + np.arange(-1, 3)
    distance = abs(place_px[:, None] - 0.5 - pixels)
    far, near = 2 - distance, np.maximum(1 - distance, 0)
    return pixels % size, (far * far * far - 4 * near * near * near) / 6
