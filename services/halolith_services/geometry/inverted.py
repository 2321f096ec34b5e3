"""Seeing a mask that was written in the other polarity as it was meant."""

from __future__ import annotations

import klayout.db as db

from halolith_services.geometry.polygons import Polygons, Repeat

_BEYOND_UNITS = 4  # so that a window's own sides are no edges of what lies in it


class Inverted(Polygons):
    """All of a box that some written polygons leave free."""

    def __init__(self, written: Polygons, box_nm: db.DBox) -> None:
        self._written, self.extent_nm = written, box_nm
        self.unit_nm, self.layer = written.unit_nm, written.layer

    def touching(self, window_nm: db.DBox) -> db.Region:
        """The shapes in a window, cut off just beyond it."""
        reach_nm = window_nm.enlarged(_BEYOND_UNITS * self.unit_nm) & self.extent_nm
        if reach_nm.empty():
            return db.Region()
        return db.Region(reach_nm.to_itype(self.unit_nm)) - self._written.touching(reach_nm)

    def any_within(self, window_nm: db.DBox) -> bool:
        """Whether a window reaches into the box, and is not known to be written over."""
        return window_nm.overlaps(self.extent_nm) and not self._written.fills(window_nm & self.extent_nm)

    def signature(self, window_nm: db.DBox) -> str:
        """That of the written polygons, unless the window reaches beyond the box."""
        return self._written.signature(window_nm) if window_nm.inside(self.extent_nm) else str(window_nm)

    def repeats(self, within_nm: db.DBox, tile_nm: float) -> list[Repeat]:
        """Those of the written polygons."""
        return self._written.repeats(within_nm, tile_nm)
