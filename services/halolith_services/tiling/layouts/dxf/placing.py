"""How a block is placed as a cell."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import klayout.db as db
import numpy as np

from halolith.contract.moves import Points
from halolith.errors import require

_MOST_PLACEMENTS = 2_000_000


@dataclass(frozen=True)
class Linear:
    """A linear map of the plane, by where it takes the two axes."""

    x: complex
    y: complex

    def __call__(self, points: Points) -> Points:
        return points.real * self.x + points.imag * self.y

    def split(self) -> tuple[Linear, db.ICplxTrans]:
        """It as a map that a cell is drawn through, and then a turn or a mirror by which that cell is placed."""
        mirrored = (self.x.conjugate() * self.y).imag < 0
        turn = self.x / abs(self.x)
        y = (self.y / turn).conjugate() if mirrored else self.y / turn
        digits = 11 - math.floor(math.log10(abs(self.x)))  # so that equal maps compare equal
        own = Linear(round(abs(self.x), digits), complex(round(y.real, digits), round(y.imag, digits)))
        return own, db.ICplxTrans(1, round(math.degrees(cmath.phase(turn)), 9), mirrored, 0, 0)


def placements(
    cell: db.Cell, turn: db.ICplxTrans, at: complex, columns: tuple[complex, int], rows: tuple[complex, int]
) -> Iterable[db.CellInstArray]:
    """A cell's placements: as one array if its pitches are whole numbers of steps, and else one by one."""

    def vector(point: complex) -> db.Vector:
        return db.Vector(round(point.real), round(point.imag))

    def placed(point: complex) -> db.ICplxTrans:
        return db.ICplxTrans(db.Trans(vector(point))) * turn

    (across, count_x), (up, count_y) = ((pitch * (count > 1), count) for pitch, count in (columns, rows))
    if count_x * count_y > 1 and all(abs(pitch - np.round(pitch)) * count < 0.5 for pitch, count in (columns, rows)):
        return [db.CellInstArray(cell.cell_index(), placed(at), vector(across), vector(up), count_x, count_y)]
    require(
        count_x * count_y <= _MOST_PLACEMENTS,
        "layout",
        f"the block {cell.name} is placed {count_x * count_y:,} times at a pitch off the grid: round it to 1 nm",
    )
    places = (at + x * across + y * up for x in range(count_x) for y in range(count_y))
    return (db.CellInstArray(cell.cell_index(), placed(one)) for one in places)


def overlapping(cell: db.Cell, layer: int) -> Iterator[int]:
    """The number of each placement whose box on a layer overlaps that of another, or of a shape."""
    boxes, placed = db.Shapes(), [one.bbox(layer) for one in cell.each_inst()]
    for box in (*placed, *(one.bbox() for one in cell.shapes(layer).each())) if placed else ():
        boxes.insert(box)
    for at, box in enumerate(placed):
        if not box.empty() and next(islice(boxes.each_overlapping(box), 1, None), None) is not None:
            yield at
