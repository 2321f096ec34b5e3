"""Masks at a reticle's scale, and back at the wafer's."""

from __future__ import annotations

from dataclasses import dataclass

import klayout.db as db

from halolith_services.tiling.layouts.polygons import Polygons, Repeat


@dataclass(frozen=True)
class Scale:
    """A file's unit takes up the smaller factor, so coordinates stay whole."""

    x: float = 1
    y: float = 1
    mirrored: bool = False

    @property
    def of_unit(self) -> float:
        return min(self.x, self.y)

    @property
    def factors(self) -> tuple[float, float]:
        return -self.x if self.mirrored else self.x, self.y

    def written(self, region: db.Region) -> db.Region:
        return _stretched(region, *(factor / self.of_unit for factor in self.factors))

    def place(self, origin: db.Vector) -> tuple[int, int]:
        x, y = self.factors
        return round(origin.x * x / self.of_unit), round(origin.y * y / self.of_unit)

    def undone(self, written: Polygons) -> Polygons:
        return written if self == Scale() else _OnWafer(written, self)


class _OnWafer(Polygons):
    def __init__(self, written: Polygons, scale: Scale) -> None:
        self._written, self._factors, self._most = written, scale.factors, max(scale.x, scale.y)

    @property
    def unit_nm(self) -> float:
        return self._written.unit_nm / self._most

    @property
    def extent_nm(self) -> db.DBox:
        return _scaled(self._written.extent_nm, *(1 / factor for factor in self._factors))

    @property
    def layer(self) -> tuple[int, int]:
        return self._written.layer

    def touching(self, window_nm: db.DBox) -> db.Region:
        found = self._written.touching(_scaled(window_nm, *self._factors))
        return _stretched(found, *(self._most / factor for factor in self._factors))

    def any_within(self, window_nm: db.DBox) -> bool:
        return self._written.any_within(_scaled(window_nm, *self._factors))

    def signature(self, window_nm: db.DBox) -> str:
        return self._written.signature(_scaled(window_nm, *self._factors))

    def repeats(self, within_nm: db.DBox, tile_nm: float) -> list[Repeat]:
        x, y = self._factors
        return [
            Repeat(_scaled(one.box_nm, 1 / x, 1 / y), one.axis, one.pitch_nm / abs(self._factors[one.axis]))
            for one in self._written.repeats(_scaled(within_nm, x, y), tile_nm * self._most)
        ]


def _stretched(region: db.Region, x: float, y: float) -> db.Region:
    return region if (x, y) == (1, 1) else region.transformed(db.IMatrix2d(x, 0, 0, y))


def _scaled(box: db.DBox, x: float, y: float) -> db.DBox:
    return box if box.empty() else db.DBox(box.left * x, box.bottom * y, box.right * x, box.top * y)
