"""Deciding which places of a tile count towards the verdict."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

import numpy as np

from halolith.contract.moves import Indices, Points
from halolith_services.geometry.boxes import region_of_boxes
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm, Region, Segments, Vector
from halolith_services.tiling.verify.epe import held, holds
from halolith_services.tiling.verify.prints import Image

CUT_EDGE_RESOLUTIONS = 2
"""The distance, in λ/NA, from the shapes beyond a region's cut within which a print is not its mask's own."""

Geometry = TypeVar("Geometry", Segments, Region)


class Zone(IntEnum):
    """How a place counts: towards the verdict, or apart from it because it is at a region's cut or is waived."""

    JUDGED = 0
    AT_CUT = 1
    """Beside drawn shapes that stand in for a mask that is cut off at a region, so that the print is not its own."""
    WAIVED = 2
    APART = 3
    """In a part of the die that has a check of its own, and so not reported here at all."""


@dataclass(frozen=True)
class Zones:
    """The map of one tile's zones, and of the area whose faults are that tile's to report."""

    owned_nm: BoxNm
    """The tile's core, as far as it lies in the region."""
    region_nm: BoxNm | None
    beside_cut: Image | None
    """An image that is 1 in the zone `AT_CUT`, and 0 elsewhere."""
    waived: Polygons | None
    waived_share: Image | None
    """How much of each pixel is waived."""
    apart_nm: Sequence[BoxNm] = ()

    @property
    def is_plain(self) -> bool:
        """Whether every place counts alike."""
        return not (self.region_nm or self.waived or self.apart_nm)

    def firsts(self, pixels_nm: Points) -> Iterator[tuple[Zone, int]]:
        """For each zone that a fault reaches within the region, the index of the first of its pixels there.

        A pixel that a waiver touches is waived, so that a copy of a shape takes in all of that shape's pixels.
        """
        zones = np.full(len(pixels_nm), Zone.JUDGED)
        for zone, image in ((Zone.AT_CUT, self.beside_cut), (Zone.WAIVED, self.waived_share)):
            if image:
                zones[image.pixels_at(pixels_nm) > 0] = zone
        zones[held(self.apart_nm, pixels_nm)] = Zone.APART
        inside = np.flatnonzero(holds(self.region_nm, pixels_nm)) if self.region_nm else np.arange(len(zones))
        for zone, first in zip(*np.unique(zones[inside], return_index=True), strict=True):
            yield Zone(zone), inside[first]

    def at(self, places_nm: Points) -> Indices:
        """The `Zone` of each place, as an array of integers. A waiver overrides a cut."""
        zones = np.full(len(places_nm), Zone.JUDGED)
        if self.beside_cut:
            zones[self.beside_cut.pixels_at(places_nm) > 0] = Zone.AT_CUT
        if self.waived:
            zones[self.waived.contain(places_nm)] = Zone.WAIVED
        zones[held(self.apart_nm, places_nm)] = Zone.APART
        return zones

    def parts(self, shapes: Geometry, unit_nm: float) -> list[tuple[Zone, Geometry]]:
        """The judged part and any waived part of some edges or polygons, each with its zone.

        This is for faults of the polygons themselves, which a region's cut does not excuse.
        """
        if self.apart_nm:
            shapes = shapes - region_of_boxes(one.to_itype(unit_nm) for one in self.apart_nm)
        if not self.waived:
            return [(Zone.JUDGED, shapes)]
        waived = self.waived.on_grid(shapes.bbox().enlarged(1, 1), Vector(), unit_nm)
        return [(Zone.JUDGED, shapes - waived), (Zone.WAIVED, shapes & waived)]

    def owns(self, points_nm: Points) -> bool:
        """Whether this tile reports a fault with these ends or vertices, which it does if it holds the leftmost."""
        first = np.sort(points_nm.round(4))[0]
        if self.region_nm:  # it may come in through the top, which no tile holds
            first = complex(first.real, min(first.imag, self.region_nm.top - 0.01))
        return bool(holds(self.owned_nm, np.array(first)))


def is_cut_off(mask: Polygons, region_nm: BoxNm) -> bool:
    """Whether a mask lies wholly within a region, allowing for the rounding of the region's sides to its grid."""
    return mask.extent_nm.inside(region_nm.enlarged(mask.unit_nm))
