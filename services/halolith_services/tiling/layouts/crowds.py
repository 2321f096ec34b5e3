"""A layout's crowded cells and arrays, which are known by their bounding boxes, and the rest of its shapes, flat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import klayout.db as db

from halolith_services.tiling.layouts.shapes import Derived, Shapes

_LEAST_SHAPES = 32
_CROWDED = 0.005  # shapes for each square λ/NA
_FEW_PLACEMENTS = 4096  # a cell or an array with no more is looked into, since there may be room between them
_APART_RESOLUTIONS = 15  # members that lie further apart may each be a part
_MOST_PLACEMENTS, _MOST_VERTICES = 200_000, 4_000_000


@dataclass(frozen=True)
class Crowd:
    """A placed cell, a cell's own shapes, or an array, in database units."""

    name: str
    own: db.Box
    """Round the first member, before it is placed."""
    placed: db.ICplxTrans
    steps: tuple[tuple[db.Vector, int], ...] = ()
    """Of an array: from one member to the next, and how many there are, in each direction."""

    @property
    def box(self) -> db.Box:
        """Its bounding box."""
        box = self.own.transformed(self.placed)
        for step, count in self.steps:
            box += box.moved(step * (count - 1))
        return box

    def transformed(self, by: db.ICplxTrans | db.Trans) -> Crowd:
        """The same crowd, placed once more."""
        by = db.ICplxTrans(by)
        return replace(self, placed=by * self.placed, steps=tuple((by * step, count) for step, count in self.steps))


def crowds_and_rest(
    shapes: Shapes, resolution_nm: float, check_cancelled: Callable[[], None]
) -> tuple[list[Crowd], db.Region] | None:
    """The crowds, and all other shapes, not merged. None if those are too many to be flattened quickly."""
    layout, layers, resolution = shapes.layout, shapes.layer_indexes, resolution_nm / shapes.unit_nm

    def is_crowded(number: int, box: db.Box) -> bool:
        return number >= _LEAST_SHAPES and number > _CROWDED * db.DBox(box).area() / resolution**2

    @cache
    def counts(index: int) -> tuple[int, int]:
        """A cell's shapes and its placements, once it is flattened."""
        check_cancelled()
        flat, placements = sum(layout.cell(index).shapes(layer).size() for layer in layers), 0
        for one in layout.cell(index).each_inst():
            if (its := counts(one.cell_index))[0]:
                flat, placements = flat + one.size() * its[0], placements + one.size() * (1 + its[1])
        return flat, placements

    @cache
    def bbox(index: int) -> db.Box:
        return sum(map(layout.cell(index).bbox, layers), db.Box())

    @cache
    def contents(index: int) -> tuple[list[Crowd], db.Region, int, list[tuple[int, db.ICplxTrans]]]:
        """A cell's crowds, its other shapes with their count of vertices, and the cells that it places."""
        cell, crowds, own, inner = layout.cell(index), list[Crowd](), db.Region(), list[tuple[int, db.ICplxTrans]]()
        is_deep = counts(index)[1] > _FEW_PLACEMENTS and is_crowded(counts(index)[0], bbox(index))
        if (
            is_deep or 4 * sum(cell.shapes(layer).size() for layer in layers) > _MOST_VERTICES
        ):  # OASIS can repeat a shape
            return [Crowd(f"cell {index}", bbox(index), db.ICplxTrans())], own, 0, inner
        for layer in layers:
            own.insert(cell.shapes(layer))
        if is_crowded(own.count(), own.bbox()):
            crowds, own = [Crowd(f"shapes {index}", own.bbox(), db.ICplxTrans())], db.Region()
        for one in (one for one in cell.each_inst() if counts(one.cell_index)[0]):
            if one.is_regular_array():
                steps = (one.a, one.na), (one.b, one.nb)
                array = Crowd(f"cell {one.cell_index}", bbox(one.cell_index), one.cplx_trans, steps)
                near = array.own.transformed(array.placed).enlarged(round(_APART_RESOLUTIONS / 2 * resolution))
                is_tight = any(number > 1 and near.overlaps(near.moved(step)) for step, number in steps)
                number = one.size() * counts(one.cell_index)[0]
                if one.size() > _FEW_PLACEMENTS or (is_tight and is_crowded(number, array.box)):
                    crowds.append(array)
                    continue
            inner += ((one.cell_index, member) for member in one.cell_inst.each_cplx_trans())
        return crowds, own, sum(polygon.num_points() for polygon in own.each()), inner

    crowds, placed, vertices = list[Crowd](), [(shapes.cell.cell_index(), db.ICplxTrans())], 0
    for index, by in placed:
        check_cancelled()
        own_crowds, _, own_vertices, inner = contents(index)
        crowds += (one.transformed(by) for one in own_crowds)
        placed += ((child, by * member) for child, member in inner)
        if (vertices := vertices + own_vertices) > _MOST_VERTICES or len(placed) > _MOST_PLACEMENTS:
            return None
    if isinstance(shapes, Derived):  # an expression may reach far beyond a crowd
        return None if crowds else (crowds, shapes.touching(shapes.extent_nm))
    rest = db.Region()
    for index, by in placed:
        if not (own := contents(index)[1]).is_empty():
            rest.insert(own.transformed(by))
    return crowds, rest
