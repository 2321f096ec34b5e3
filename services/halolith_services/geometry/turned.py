"""Polygons and points as they lie once they are turned, mirrored and shifted."""

from __future__ import annotations

from dataclasses import replace

import klayout.db as db
import numpy as np

from halolith.contract.moves import Points
from halolith_services.geometry.polygons import Polygons, Repeat


def turned(points: Points, code: int) -> Points:
    """Some points x + iy in one of the square's eight positions, by the code that a `Placement` has for it."""
    return (np.conj(points) if code > 3 else points) * 1j ** (code % 4)


class Turned(Polygons):
    """Some polygons under a placement, which shifts them by whole units."""

    def __init__(self, shapes: Polygons, by_nm: db.DTrans) -> None:
        self._shapes, self._by_nm, self._back_nm = shapes, by_nm, by_nm.inverted()
        self.unit_nm, self.layer, self.are_whole = shapes.unit_nm, shapes.layer, shapes.are_whole
        self.extent_nm = by_nm * shapes.extent_nm

    def touching(self, window_nm: db.DBox) -> db.Region:
        return self._shapes.touching(self._back_nm * window_nm).transformed(self._by_nm.to_itype(self.unit_nm))

    def any_within(self, window_nm: db.DBox) -> bool:
        return self._shapes.any_within(self._back_nm * window_nm)

    def fills(self, window_nm: db.DBox) -> bool:
        return self._shapes.fills(self._back_nm * window_nm)

    def signature(self, window_nm: db.DBox) -> str:
        return self._shapes.signature(self._back_nm * window_nm)

    def repeats(self, within_nm: db.DBox, tile_nm: float) -> list[Repeat]:
        found = self._shapes.repeats(self._back_nm * within_nm, tile_nm)
        return [replace(one, box_nm=self._by_nm * one.box_nm, axis=one.axis ^ self._by_nm.rot % 2) for one in found]
