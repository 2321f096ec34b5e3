"""Sampling an image between its pixels, to measure what prints more finely than the image's own grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from halolith.moves import Points
from halolith.wire import Raster

SUBSAMPLES = 4
"""How many fine samples a pixel has along each axis."""

_AROUND = np.arange(-1, 2)


def _parabola(offset: NDArray[np.float64]) -> NDArray[np.float64]:
    """The weights `[..., 3]` of the samples at −1, 0 and 1 that interpolate at `offset` by a parabola."""
    return np.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2], axis=-1)


_ALONG = _parabola((np.arange(SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5)
_WITHIN_PIXEL = np.kron(_ALONG, _ALONG).T.astype(np.float32)


@dataclass(frozen=True)
class Image:
    """A smooth image, and where it lies in the layout."""

    values: Raster
    corner_nm: complex
    """The lower left corner of the image, as x + iy."""
    pixel_nm: float

    def at(self, places_nm: Points) -> NDArray[np.float64]:
        """The image interpolated at places in the layout, given as x + iy."""
        places_px = (places_nm - self.corner_nm) / self.pixel_nm
        return intensity_at(self.values, places_px.real, places_px.imag)

    def pixels_at(self, places_nm: Points) -> Raster:
        """The value of the pixel that holds each place, or of the nearest pixel for a place outside the image."""
        places_px, (height, width) = (places_nm - self.corner_nm) / self.pixel_nm, self.values.shape
        return self.values[
            places_px.imag.astype(int).clip(0, height - 1), places_px.real.astype(int).clip(0, width - 1)
        ]


def printed_share(aerial: Raster, threshold: float) -> Raster:
    """The share of each pixel at or over `threshold`. Only pixels beside an edge are looked at closely."""
    over = aerial >= threshold
    share = over.astype(np.float32)
    beside_edge = np.zeros_like(over[1:-1, 1:-1])
    height, width = beside_edge.shape
    for y, x in np.ndindex(3, 3):
        beside_edge |= over[y : y + height, x : x + width] != over[1:-1, 1:-1]
    rows, columns = (index + 1 for index in np.nonzero(beside_edge))
    samples = _neighbours(aerial, rows, columns).reshape(-1, 9) @ _WITHIN_PIXEL
    share[rows, columns] = (samples >= threshold).mean(axis=1)
    return share


def intensity_at(aerial: Raster, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    """The image interpolated by parabolas at points `x`, `y`, which are in pixels from its lower left corner."""
    rows, columns = (np.floor(v).astype(int).clip(1, size - 2) for v, size in zip((y, x), aerial.shape, strict=True))
    weights_y, weights_x = (_parabola((v - 0.5 - at).clip(-1, 1)) for v, at in ((y, rows), (x, columns)))
    values: NDArray[np.float64] = np.einsum(
        "...ij,...i,...j->...", _neighbours(aerial, rows, columns), weights_y, weights_x
    )
    return values


def _neighbours(image: Raster, rows: NDArray[np.int_], columns: NDArray[np.int_]) -> Raster:
    return image[rows[..., None, None] + _AROUND[:, None], columns[..., None, None] + _AROUND]
