"""Sampling an image between its pixels, to measure what prints more finely than the image's own grid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Indices, Points
from halolith.contract.wire import Raster
from halolith_services.compiled.contours import Isolines
from halolith_services.compiled.cores import aligned
from halolith_services.compiled.lanes import LANES
from halolith_services.compiled.prints import count_samples, interpolate, search_edges
from halolith_services.process.node import ProcessNodeConfig

SUBSAMPLES = 4
"""How many fine samples a pixel has along each axis."""


_STRIP_VALUES = 1 << 17  # of one image, so that all of a strip's counts stay in the cache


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
class CornerPrint(Image):
    """What prints at one corner: wherever a smooth image is at or over a level. Corners at one focus share an image."""

    level: float

    @cached_property
    def bits(self) -> NDArray[np.bool_]:
        """Which pixels' centres print."""
        return self.values >= np.float32(self.level)

    @cached_property
    def contours(self) -> Isolines:
        """The printed edges."""
        return Isolines.of(self.values, self.level, self.bits)

    def strides_to_edge(
        self, places_nm: Points, first_rays: Indices, strides_nm: Points, most: int
    ) -> NDArray[np.float64]:
        """How many strides, at `most`, lead from each place to the nearest printed edge. See `search_edges`."""
        found, scale = np.empty(len(places_nm)), 1 / self.pixel_nm
        search_edges(
            np.ascontiguousarray(self.values),
            self.level,
            (places_nm - self.corner_nm) * scale,
            first_rays,
            strides_nm * scale,
            most,
            found,
        )
        return found


def corner_prints(
    node: ProcessNodeConfig, aerials: Mapping[float, Raster], corner_nm: complex, pixel_nm: float
) -> list[CornerPrint]:
    """The print at each corner, from the image at each focus. Shapes of absorber are dim, so there that is negated."""
    sign = 1 if node.mask.drawn == "clear" else -1
    latents = {focus: aerial if sign > 0 else -aerial for focus, aerial in aerials.items()}
    return [
        CornerPrint(latents[corner.defocus_nm], corner_nm, pixel_nm, sign * node.resist_threshold / corner.dose)
        for corner in node.process_window
    ]


def samples_by_strip(prints: Sequence[CornerPrint], rows: range) -> Iterator[tuple[slice, list[NDArray[np.int16]]]]:
    """Some rows, a strip at a time: the strip, and for each print how many of each pixel's fine samples it has."""
    by_image, width = dict[int, list[int]](), prints[0].values.shape[1]
    for index, one in enumerate(prints):
        by_image.setdefault(id(one.values), []).append(index)
    height, samples = max(_STRIP_VALUES // width, 1), aligned((SUBSAMPLES**2, LANES))
    parts = [
        (np.ascontiguousarray(prints[some[0]].values), np.array([prints[at].level for at in some], np.float32), some)
        for some in by_image.values()
    ]
    for first in rows[::height]:
        strip, found = slice(first, min(first + height, rows.stop)), dict[int, NDArray[np.int16]]()
        for image, levels, some in parts:
            count_samples(
                image, levels, first, samples, counts := np.empty((len(some), strip.stop - first, width), np.int16)
            )
            found.update(zip(some, counts, strict=True))
        yield strip, [found[index] for index in range(len(prints))]


def printed_share(aerial: Raster, threshold: float) -> Raster:
    """The share of each pixel at or over `threshold`. Only pixels beside an edge are looked at closely."""
    strips = samples_by_strip(
        [CornerPrint(np.pad(aerial, 1, "edge").astype(np.float32), 0j, 1, threshold)], range(1, len(aerial) + 1)
    )
    return (np.vstack([counts[:, 1:-1] for _, (counts,) in strips]) / SUBSAMPLES**2).astype(np.float32)


def intensity_at(aerial: Raster, places_px: Points) -> NDArray[np.float64]:
    """The image interpolated by parabolas at some places, x + iy in pixels from its lower left corner."""
    values = np.empty(np.shape(places_px))
    interpolate(np.ascontiguousarray(aerial, np.float32), np.ravel(places_px).astype(complex), values.reshape(-1))
    return values
