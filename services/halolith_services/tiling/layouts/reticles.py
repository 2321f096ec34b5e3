"""Converting a mask from wafer scale to the reticle scale of its file, and back."""

from __future__ import annotations

from dataclasses import dataclass

import klayout.db as db

from halolith_services.tiling.layouts.polygons import Polygons, Repeat


@dataclass(frozen=True)
class Scale:
    """The magnification from wafer to reticle along x and y, and whether x is mirrored.

    The file's database unit grows by the smaller factor, so that coordinates stay whole numbers.
    """

    x: float = 1
    y: float = 1
    mirrored: bool = False

    @property
    def of_unit(self) -> float:
        """The factor by which the file's database unit is larger than the wafer's: the smaller of x and y."""
        return min(self.x, self.y)

    @property
    def factors(self) -> tuple[float, float]:
        """The magnifications along x and y, with x negative if the mask is mirrored."""
        return -self.x if self.mirrored else self.x, self.y

    def written(self, region: db.Region) -> db.Region:
        """A wafer-scale region as the file holds it: stretched and mirrored, in the file's database units."""
        return _stretched(region, *(factor / self.of_unit for factor in self.factors))

    def place(self, origin: db.Vector) -> tuple[int, int]:
        """The x and y, in the file's database units, of a point that is given in the wafer's."""
        x, y = self.factors
        return round(origin.x * x / self.of_unit), round(origin.y * y / self.of_unit)

    def undone(self, written: Polygons) -> Polygons:
        """The polygons of a file that was written at this scale, seen at wafer scale again."""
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
