"""Sampling an image between its pixels, to measure what prints more finely than the image's own grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from halolith.moves import Indices, Points
from halolith.wire import Raster
from halolith_services.compiled.prints import interpolate, search_edges, subsample

SUBSAMPLES = 4
"""How many fine samples a pixel has along each axis."""



def _parabola(offset: NDArray[np.float64]) -> NDArray[np.float64]:
    """The weights `[..., 3]` of the samples at −1, 0 and 1 that interpolate at `offset` by a parabola."""
    return np.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2], axis=-1)


_ALONG = _parabola((np.arange(SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5)
_WITHIN_PIXEL = np.ascontiguousarray(np.kron(_ALONG, _ALONG).T, np.float32)


@dataclass(frozen=True)
class Image:
    """A smooth image, and where it lies in the layout."""

    values: Raster
    corner_nm: complex
    """The lower left corner of the image, as x + iy."""
    pixel_nm: float

    def at(self, places_nm: Points) -> NDArray[np.float64]:
        """The image interpolated at places in the layout, given as x + iy."""
        return intensity_at(self.values, (places_nm - self.corner_nm) * (1 / self.pixel_nm))

    def pixels_at(self, places_nm: Points) -> Raster:
        """The value of the pixel that holds each place, or of the nearest pixel for a place outside the image."""
        places_px, (height, width) = (places_nm - self.corner_nm) / self.pixel_nm, self.values.shape
        return self.values[
            places_px.imag.astype(int).clip(0, height - 1), places_px.real.astype(int).clip(0, width - 1)
        ]


@dataclass(frozen=True)
class Print(Image):
    """What prints at one corner: wherever a smooth image is at or over a level. Corners at one focus share an image."""

    level: float

    @cached_property
    def bits(self) -> NDArray[np.bool_]:
        """Which pixels' centres print."""
        return self.values >= np.float32(self.level)

    def samples(self) -> NDArray[np.uint8]:
        """How many of each pixel's fine samples print. Only pixels beside an edge are looked at closely."""
        over, beside_edge = self.bits, np.zeros(self.values.shape, bool)
        some, every = over[:-2] | over[1:-1] | over[2:], over[:-2] & over[1:-1] & over[2:]
        some, every = some[:, :-2] | some[:, 1:-1] | some[:, 2:], every[:, :-2] & every[:, 1:-1] & every[:, 2:]
        np.not_equal(some, every, out=beside_edge[1:-1, 1:-1])
        counts = over.view(np.uint8) * np.uint8(SUBSAMPLES**2)
        subsample(self.values.ravel(), over.shape[1], self.level, np.flatnonzero(beside_edge), _WITHIN_PIXEL, counts.ravel())
        return counts

    def strides_to_edge(self, places_nm: Points, first_rays: Indices, strides_nm: Points, most: int) -> NDArray[np.float64]:
        """How many strides, at `most`, lead from each place to the nearest printed edge. See `search_edges`."""
        found, scale = np.empty(len(places_nm)), 1 / self.pixel_nm
        search_edges(np.ascontiguousarray(self.values), self.level, (places_nm - self.corner_nm) * scale, first_rays, strides_nm * scale, most, found)
        return found


def printed_share(aerial: Raster, threshold: float) -> Raster:
    """The share of each pixel at or over `threshold`."""
    return Print(np.ascontiguousarray(aerial, np.float32), 0j, 1, threshold).samples() / np.float32(SUBSAMPLES**2)


def intensity_at(aerial: Raster, places_px: Points) -> NDArray[np.float64]:
    """The image interpolated by parabolas at some places, x + iy in pixels from its lower left corner."""
    values = np.empty(np.shape(places_px))
    interpolate(np.ascontiguousarray(aerial, np.float32), np.ravel(places_px).astype(complex), values.reshape(-1))
    return values
