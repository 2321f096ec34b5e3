"""Polygons that are fetched a window at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import klayout.db as db
import numpy as np

from halolith.outline import Outline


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

    def box(self, window_nm: db.DBox) -> db.Box:
        """The smallest box of database units that holds the part of the window where there can be shapes."""
        box = (window_nm & self.extent_nm) * (1 / self.unit_nm)
        if box.empty():
            return db.Box()
        return db.Box(math.floor(box.left), math.floor(box.bottom), math.ceil(box.right), math.ceil(box.top))

    def cut_to(self, window_nm: db.DBox) -> db.Region:
        """Merged, and cut off just outside the window."""
        return (self.touching(window_nm) & db.Region(self.box(window_nm))).merged()

    def outline(self, window_nm: db.DBox, beyond_nm: float) -> Outline:
        """From the window's lower left corner. Shapes are cut off `beyond_nm` outside it."""
        rings = []
        for polygon in self.cut_to(window_nm.enlarged(beyond_nm, beyond_nm)).each():
            for ring in (polygon.each_point_hull(), *map(polygon.each_point_hole, range(polygon.holes()))):
                rings.append(np.array([(point.x, point.y) for point in ring]) * self.unit_nm)
        # Rounding takes off the last digits, which depend on where the window lies. Adding zero turns −0 into 0.
        return Outline.of((ring - (window_nm.left, window_nm.bottom)).round(4) + 0.0 for ring in rings)
