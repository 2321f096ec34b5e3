"""Which places of a tile count towards the verdict."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.moves import Indices, Points
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.biased import biased
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.maskfile.blocks import drawn_near
from halolith_services.tiling.verify.epe import holds
from halolith_services.tiling.verify.prints import Image

CUT_EDGE_RESOLUTIONS = 2
"""How near the shapes beyond a region's cut a print is no longer its mask's own, in λ/NA."""

Geometry = TypeVar("Geometry", db.Edges, db.Region)

_ON_OUTLINE_RESOLUTIONS = 0.001


class Zone(IntEnum):
    JUDGED = 0
    AT_CUT = 1
    """Beside drawn shapes that stand in for a mask that is cut off at a region, so that the print is not its own."""
    WAIVED = 2


@dataclass(frozen=True)
class Zones:
    owned_nm: db.DBox
    """The tile's core, as far as it lies in the region."""
    region_nm: db.DBox | None
    beside_cut: Image | None
    """1 in that zone, and else 0."""
    waived: Polygons | None

    def at(self, places_nm: Points) -> Indices:
        zones = np.full(len(places_nm), Zone.JUDGED)
        if self.beside_cut:
            zones[self.beside_cut.pixels_at(places_nm) > 0] = Zone.AT_CUT
        if self.waived:
            zones[inside(self.waived, places_nm)] = Zone.WAIVED
        return zones

    def of(self, place_nm: complex) -> Zone:
        return Zone(self.at(np.array([place_nm]))[0])

    def parts(self, shapes: Geometry, unit_nm: float) -> list[tuple[Zone, Geometry]]:
        """A fault of the polygons themselves, in and out of the waived area. A region's cut excuses none."""
        if not self.waived:
            return [(Zone.JUDGED, shapes)]
        waived = drawn_near(self.waived, shapes.bbox().enlarged(1, 1), db.Vector(), unit_nm)
        return [(Zone.JUDGED, shapes - waived), (Zone.WAIVED, shapes & waived)]

    def owns(self, points_nm: Points) -> bool:
        """Whether a fault with these ends or corners is this tile's to report: it is if it holds the leftmost."""
        first = np.sort(points_nm.round(4))[0]
        if self.region_nm:  # it may come in through the top, which no tile holds
            first = complex(first.real, min(first.imag, self.region_nm.top - 0.01))
        return bool(holds(self.owned_nm, np.array(first)))


def waived_area(waived: Polygons, node: ProcessNodeConfig) -> Polygons:
    """A waived layer's shapes, grown so that a copy of a drawn shape takes in every site of that shape."""
    return biased(waived, abs(node.etch_bias_nm) + _ON_OUTLINE_RESOLUTIONS * node.resolution_nm)


def inside(shapes: Polygons, places_nm: Points) -> NDArray[np.bool_]:
    """Which places lie in some shapes, or on their edges."""
    found, x, y = np.zeros(len(places_nm), bool), places_nm.real / shapes.unit_nm, places_nm.imag / shapes.unit_nm
    if len(places_nm):
        for polygon in shapes.touching(
            (db.DBox(x.min(), y.min(), x.max(), y.max()).enlarged(1)) * shapes.unit_nm
        ).each():
            box = polygon.bbox()
            near = np.flatnonzero((x >= box.left) & (x <= box.right) & (y >= box.bottom) & (y <= box.top) & ~found)
            found[near] = polygon.is_box() or [polygon.inside(db.Point(round(x[at]), round(y[at]))) for at in near]
    return found


def is_cut_off(mask: Polygons, region_nm: db.DBox) -> bool:
    """Whether a mask ends at a region, whose edge it has rounded to its own grid."""
    return mask.extent_nm.inside(region_nm.enlarged(mask.unit_nm))
