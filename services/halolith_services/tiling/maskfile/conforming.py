"""Changing what a file format cannot hold of a layout into what it can, with the same geometry."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import product

import klayout.db as db

from halolith.errors import require
from halolith_services.tiling.layouts.oddities import CIRCLE_TOLERANCE_UM, polygons_of, take_paths

_MOST_COPIES = 32767  # of a GDSII array, along each side
_MOST_SHAPES = 50_000_000  # in GDSII, which gives a shape 64 bytes or more and has no repetitions
_MAX_NAMED = 5


def conform(layout: db.Layout, gdsii: bool, most_vertices: int) -> Iterator[str]:
    """Change the paths and arrays of a layout that GDSII, or else OASIS, cannot hold, and tell of each kind."""
    name, every = "GDSII" if gdsii else "OASIS", list(product(layout.each_cell(), layout.layer_indexes()))
    count = sum(cell.shapes(layer).size() for cell, layer in every)
    require(
        not gdsii or count <= _MOST_SHAPES,
        "mask.keep_layout",
        f"GDSII would have to list {count:,} shapes one by one: write OASIS, or the mask alone",
    )

    def fits(path: db.Path) -> bool:
        if gdsii:
            round_ends = not path.is_round() or path.bgn_ext == path.end_ext == path.width // 2
            return 2 <= path.num_points() <= most_vertices and round_ends
        return path.width % 2 == 0 and not (path.is_round() and path.num_points() > 1)

    paths = 0
    for shapes in (cell.shapes(layer) for cell, layer in every):
        if shapes.size() <= _MOST_SHAPES and not all(fits(one.path) for one in shapes.each(db.Shapes.SPaths)):
            for path, properties in take_paths(shapes):
                paths += not fits(path)
                for one in [path] if fits(path) else polygons_of(path, CIRCLE_TOLERANCE_UM / layout.dbu):
                    shape = one.polygon() if isinstance(one, db.Path) and not fits(path) else one
                    shapes.insert(shape, properties) if properties else shapes.insert(shape)
    if paths:
        yield f"{paths:,} of the paths and circles become polygons, since {name} cannot hold them as they are"
    if gdsii and (arrays := sum(map(_split_arrays, layout.each_cell()))):
        yield f"{arrays:,} of the arrays are written in parts, since GDSII allows {_MOST_COPIES:,} copies a side"


def lost_properties(layout: db.Layout) -> Iterator[str]:
    """A warning of the properties that GDSII drops: all but those of shapes and placements that have a number."""
    lost, used = dict.fromkeys(layout.properties(), "the file"), Counter[int]()
    for cell in layout.each_cell():
        lost |= dict.fromkeys(cell.properties(), "cells")
        used.update(one.prop_id for one in cell.each_inst())
        for shapes in map(cell.shapes, layout.layer_indexes()):
            used.update(one.prop_id for one in shapes.each(db.Shapes.SAll | db.Shapes.SProperties))
    for name in (name for one in used if one for name in layout.properties_hash(one)):
        if not (str(name).isdecimal() and int(name) < 65536):
            lost[name] = "shapes or placements"
    if lost:
        named = ", ".join(f"{str(name)[:40]!r} (of {owner})" for name, owner in list(lost.items())[:_MAX_NAMED])
        more = f" and {len(lost) - _MAX_NAMED} more" * (len(lost) > _MAX_NAMED)
        yield f"GDSII cannot hold the properties {named}{more}, so they are dropped: OASIS keeps them"


def _split_arrays(cell: db.Cell) -> int:
    """Replace each array that is too long by several, and count those."""
    if not (count := sum(one.is_regular_array() and max(one.na, one.nb) > _MOST_COPIES for one in cell.each_inst())):
        return 0
    placed = [(one.cell_inst, one.prop_id) for one in cell.each_inst()]
    cell.clear_insts()
    for whole, properties in placed:
        for part in _parts(whole) if whole.is_regular_array() else [whole]:
            cell.insert(part, properties) if properties else cell.insert(part)
    return count


def _parts(whole: db.CellInstArray) -> Iterator[db.CellInstArray]:
    for a, b in product(range(0, whole.na, _MOST_COPIES), range(0, whole.nb, _MOST_COPIES)):
        part = whole.transformed(db.Trans(whole.a * a + whole.b * b))
        part.na, part.nb = min(whole.na - a, _MOST_COPIES), min(whole.nb - b, _MOST_COPIES)
        yield part
