"""Putting regions, such as some of a mask's blocks, together as one set of polygons."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import klayout.db as db

from halolith_services.geometry.polygons import Polygons


class Indexed:
    """A region's polygons, sorted by where they lie. One that is in several mosaics is then sorted only once."""

    def __init__(self, region: db.Region) -> None:
        self.shapes, self.bbox = db.Shapes(), region.bbox()
        self.shapes.insert(region)


class Mosaic(Polygons):
    """Polygons held in memory, made of regions that are each placed at an offset."""

    def __init__(self, parts: Sequence[tuple[db.Region | Indexed, db.Vector]], unit_nm: float) -> None:
        """Each part is a region and the vector that it is moved by, both in database units of `unit_nm`."""
        self._parts = [(one if isinstance(one, Indexed) else Indexed(one), origin) for one, origin in parts]
        self.unit_nm = unit_nm
        self.extent_nm = db.DBox(sum((one.bbox.moved(origin) for one, origin in self._parts), db.Box())) * unit_nm

    def touching(self, window_nm: db.DBox) -> db.Region:
        """The whole polygons whose bounding boxes overlap a window, not merged, in database units."""
        box, found = self.box(window_nm), db.Region()
        for one, origin in self._parts:
            found += db.Region([shape.polygon for shape in one.shapes.each_overlapping(box.moved(-origin))]).move(
                origin
            )
        return found

    def fills(self, window_nm: db.DBox) -> bool:
        """Whether one of its boxes covers a window."""
        box = self.box(window_nm)
        near = (
            shape.polygon.moved(origin)
            for one, origin in self._parts
            for shape in one.shapes.each_overlapping(box.moved(-origin))
        )
        return window_nm.inside(self.extent_nm) and any(
            one.is_box() and box.inside(one.bbox()) for one in islice(near, 2)
        )

    def any_within(self, window_nm: db.DBox) -> bool:
        """Whether any polygon's bounding box overlaps a window."""
        box = self.box(window_nm)
        return any(True for one, origin in self._parts for _ in one.shapes.each_overlapping(box.moved(-origin)))
