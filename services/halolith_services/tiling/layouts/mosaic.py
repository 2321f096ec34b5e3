"""Putting regions, such as some of a mask's blocks, together as one set of polygons."""

from __future__ import annotations

from collections.abc import Sequence

import klayout.db as db

from halolith_services.tiling.layouts.polygons import Polygons


class Mosaic(Polygons):
    """Polygons held in memory, made of regions that are each placed at an offset."""

    def __init__(self, parts: Sequence[tuple[db.Region, db.Vector]], unit_nm: float) -> None:
        """Each part is a region and the vector that it is moved by, both in database units of `unit_nm`."""
        self._shapes, self._unit_nm, self._extent = db.Shapes(), unit_nm, db.Box()
        for region, origin in parts:
            self._shapes.insert(region, db.ICplxTrans(db.Trans(origin)))
            self._extent += region.bbox().moved(origin)

    @property
    def unit_nm(self) -> float:
        """The size of one database unit."""
        return self._unit_nm

    @property
    def extent_nm(self) -> db.DBox:
        """The bounding box of all the placed regions."""
        return db.DBox(self._extent) * self._unit_nm

    def touching(self, window_nm: db.DBox) -> db.Region:
        """The whole polygons whose bounding boxes overlap a window, not merged, in database units."""
        return db.Region([shape.polygon for shape in self._shapes.each_overlapping(self.box(window_nm))])

    def any_within(self, window_nm: db.DBox) -> bool:
        """Whether any polygon's bounding box overlaps a window."""
        return any(True for _ in self._shapes.each_overlapping(self.box(window_nm)))
