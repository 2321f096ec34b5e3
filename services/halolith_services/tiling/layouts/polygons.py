"""Polygons that are fetched a window at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import klayout.db as db
import numpy as np

from halolith.outline import Outline


@dataclass(frozen=True)
class Repeat:
    """Within a box, what is drawn comes again after a pitch along one axis: 0 for x, and 1 for y."""

    box_nm: db.DBox
    axis: int
    pitch_nm: float


class Polygons(ABC):
    @property
    @abstractmethod
    def unit_nm(self) -> float: ...

    @property
    @abstractmethod
    def extent_nm(self) -> db.DBox: ...

    @abstractmethod
    def touching(self, window_nm: db.DBox) -> db.Region:
        """Whole shapes that reach into a window, flat and not yet merged, in database units."""

    @abstractmethod
    def any_within(self, window_nm: db.DBox) -> bool:
        """Quick for a window of any size. It may say yes where only a shape's bounding box reaches in."""

    @property
    def layer(self) -> tuple[int, int]:
        """The one for what is made from these to go on."""
        return 1, 0

    def signature(self, window_nm: db.DBox) -> str:
        """Windows with equal signatures hold equal shapes. It is quick, at the price of missing some that do."""
        return str(window_nm)

    def repeats(self, within_nm: db.DBox, tile_nm: float) -> list[Repeat]:
        """Those that span several tiles, the largest first."""
        return []

    def fills(self, window_nm: db.DBox) -> bool:
        """Whether one shape is known to cover a whole window."""
        return False

    def clipped(self, window_nm: db.DBox) -> db.Region:
        # KLayout can miss a placed shape that reaches in by one unit.
        return self.touching(window_nm.enlarged(self.unit_nm, self.unit_nm)) & db.Region(self.box(window_nm))

    def box(self, window_nm: db.DBox) -> db.Box:
        """The smallest box of database units that holds the part of the window where there can be shapes."""
        box = (window_nm & self.extent_nm) * (1 / self.unit_nm)
        if box.empty():
            return db.Box()
        return db.Box(math.floor(box.left), math.floor(box.bottom), math.ceil(box.right), math.ceil(box.top))

    def outline(self, window_nm: db.DBox, beyond_nm: float = 0) -> Outline:
        """Merged, and from the window's lower left corner. Shapes are cut off just over `beyond_nm` outside it."""
        reach_nm = window_nm.enlarged(beyond_nm, beyond_nm)
        return self._rings(self.clipped(reach_nm).merged().each(), window_nm.p1)

    def without_holes(self, window_nm: db.DBox) -> Outline:
        """Merged, and from the origin, with one ring for each polygon."""
        return self._rings((one.resolved_holes() for one in self.clipped(window_nm).merged().each()), db.DPoint())

    def _rings(self, polygons: Iterable[db.Polygon], origin_nm: db.DPoint) -> Outline:
        # KLayout prints a polygon as (x,y;x,y/x,y;x,y), with a slash before each hole. Reading that is many times
        # faster than asking for each point.
        texts = (polygon.to_s() for polygon in polygons)
        rings = [ring for text in texts for ring in text[1 : text.index(")")].split("/")]
        units = np.array(",".join(rings).replace(";", ",").split(",") if rings else [], np.int64).reshape(-1, 2)
        # Rounding takes off the last digits, which depend on where the window lies. Adding zero turns −0 into 0.
        vertices_nm = (units * self.unit_nm - np.array([origin_nm.x, origin_nm.y], float)).round(5) + 0.0
        return Outline(vertices_nm, np.array([ring.count(",") for ring in rings], np.int64))


def repeated(cell: db.Region, period: db.Box) -> db.Region:
    """With its eight neighbours in an endless array."""
    shifts = product((-period.width(), 0, period.width()), (-period.height(), 0, period.height()))
    return sum(((cell & db.Region(period)).moved(x, y) for x, y in shifts), db.Region()).merged()


def cut_off(merged: db.Region, box: db.Box) -> db.Region:
    """The part of merged polygons that lies in a box, still merged.

    KLayout's own `&` with a box joins each hole to its outline by a slit, whose sides would break every mask rule.
    """
    inside, crossing = db.Region(), []
    for polygon in merged.each():
        if polygon.bbox().inside(box):
            inside.insert(polygon)
        elif polygon.bbox().overlaps(box):
            crossing.append(polygon.dup())
    for piece in db.EdgeProcessor().boolean_p2p(crossing, [db.Polygon(box)], db.EdgeProcessor.ModeAnd, False, False):
        inside.insert(piece)
    return inside
