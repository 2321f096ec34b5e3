"""Some of a mask's blocks, as one set of polygons."""

from __future__ import annotations

from collections.abc import Sequence

import klayout.db as db

from halolith_services.tiling.layouts.polygons import Polygons


class Mosaic(Polygons):
    def __init__(self, parts: Sequence[tuple[db.Region, db.Vector]], unit_nm: float) -> None:
        """Each region is moved by its vector."""
        self._shapes, self._unit_nm, self._extent = db.Shapes(), unit_nm, db.Box()
        for region, origin in parts:
            self._shapes.insert(region, db.ICplxTrans(db.Trans(origin)))
            self._extent += region.bbox().moved(origin)

    @property
    def unit_nm(self) -> float:
        return self._unit_nm

    @property
    def extent_nm(self) -> db.DBox:
        return db.DBox(self._extent) * self._unit_nm

    def touching(self, window_nm: db.DBox) -> db.Region:
        return db.Region([shape.polygon for shape in self._shapes.each_overlapping(self.box(window_nm))])

    def any_within(self, window_nm: db.DBox) -> bool:
        return any(True for _ in self._shapes.each_overlapping(self.box(window_nm)))
