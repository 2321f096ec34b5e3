"""Converting a mask from wafer scale to the reticle scale of its file, and back."""

from __future__ import annotations

from dataclasses import dataclass

import klayout.db as db

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.polygons import Polygons, Repeat


@dataclass(frozen=True)
class Scale:
    """The magnification from wafer to reticle along x and y, and whether x is mirrored.

    The file's database unit grows by the smaller factor, so that coordinates stay whole numbers.
    """

    x: float = 1
    y: float = 1
    mirrored: bool = False

    @classmethod
    def stated(cls, selection: pb.LayoutSelection, field: str) -> Scale:
        """The scale that a caller says a mask is written at."""
        factors = list(selection.reduction) or [1]
        require(
            len(factors) <= 2 and all(1 <= one <= 1000 for one in factors),
            f"{field}.reduction",
            "a reduction is one number from 1 to 1000, or one for x and one for y",
        )
        return cls(factors[0], factors[-1], selection.mirrored)

    def __str__(self) -> str:
        size = f"{self.x:g}" + f" x {self.y:g}" * (self.x != self.y)
        return f"at {size} times the wafer's scale, and {'' if self.mirrored else 'not '}mirrored"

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

    def place(self, placement: db.Trans) -> db.Trans:
        """A placement on the wafer as the file holds it. If x and y are stretched unalike, it may not swap them."""
        (x, y), mirror = self.factors, db.Trans.M90 if self.mirrored else db.Trans.R0
        shift = db.Vector(round(placement.disp.x * x / self.of_unit), round(placement.disp.y * y / self.of_unit))
        return db.Trans(shift) * mirror * db.Trans(-placement.disp) * placement * mirror

    def undone(self, written: Polygons) -> Polygons:
        """The polygons of a file that was written at this scale, seen at wafer scale again."""
        return written if self == Scale() else _OnWafer(written, self)


class _OnWafer(Polygons):
    def __init__(self, written: Polygons, scale: Scale) -> None:
        self._written, self._factors, self._most = written, scale.factors, max(scale.x, scale.y)
        self.unit_nm, self.layer = written.unit_nm / self._most, written.layer
        self.are_whole = written.are_whole
        self.extent_nm = _scaled(written.extent_nm, *(1 / factor for factor in self._factors))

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


def scale_hint(mask_nm: db.DBox, target_nm: db.DBox, reduction: tuple[float, float]) -> str:
    """Advice for a mask whose extent is far nearer to its target's once a reticle's scale is undone. Else empty."""

    def overlap(scale: Scale) -> float:
        undone = _scaled(mask_nm, *(1 / factor for factor in scale.factors))
        return (undone & target_nm).area() / (undone + target_nm).area() if undone.overlaps(target_nm) else 0

    best = max((Scale(x, y, mirrored) for x, y in ((1, 1), reduction) for mirrored in (False, True)), key=overlap)
    if overlap(best) < max(2 * overlap(Scale()), 0.3):
        return ""
    flags = " ".join(["--reticle"] * ((best.x, best.y) != (1, 1)) + ["--mirror"] * best.mirrored)
    return f"by its extent, the mask seems to be {best}: if so, give {flags}"


def _stretched(region: db.Region, x: float, y: float) -> db.Region:
    return region if (x, y) == (1, 1) else region.transformed(db.IMatrix2d(x, 0, 0, y))


def _scaled(box: db.DBox, x: float, y: float) -> db.DBox:
    return box if box.empty() else db.DBox(box.left * x, box.bottom * y, box.right * x, box.top * y)
