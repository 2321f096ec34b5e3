"""Handling the odd things in a layout that KLayout would silently change, drop or fail on."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

import klayout.db as db

from halolith.errors import InputError

CIRCLE_TOLERANCE_UM = 1e-4
_MAX_LOOKED_AT = 5_000_000  # on one layer of one cell
_MAX_NAMED = 10
_FRAME_SHARE = 1 / 20  # of a cell's box, the least that a shape covers to be taken for a frame
_MANY_HIDDEN, _MOST_TRIED = 10, 200


def refuse_loops(placed: Mapping[str, Iterable[str]]) -> None:
    """Raise an error that names a cell which holds itself, given the cells that each one places."""
    try:
        graphlib.TopologicalSorter(placed).prepare()
    except graphlib.CycleError as error:
        name, *others, _ = error.args[1][::-1]
        through = f", through {', '.join(others[:_MAX_NAMED])}" if others else ""
        raise InputError(f"the cell {name} holds itself{through}: break the loop", "layout") from None


def readable_names(layout: db.Layout) -> dict[str, bytes]:
    """Rename the cells whose names are not UTF-8, and return the bytes of each old name, keyed by the new one.

    Such a name is read as Latin-1. A layer whose name is not UTF-8 keeps only its numbers.
    """
    raw_names = {}
    for cell in layout.each_cell():
        try:
            cell.name  # noqa: B018
        except RuntimeError:
            raw = _raw_name(cell)
            cell.name = layout.unique_cell_name(raw.decode("latin-1"))
            raw_names[cell.name] = raw
    for index in layout.layer_indexes():
        try:
            (info := layout.get_info(index)).name  # noqa: B018
        except RuntimeError:
            layout.set_info(index, db.LayerInfo(info.layer, info.datatype))
    return raw_names


def undefined_cells(layout: db.Layout) -> list[str]:
    """A warning that names the cells which the layout places but does not define. Empty if there are none."""
    names = sorted(cell.name for cell in layout.each_cell() if cell.is_ghost_cell() and cell.parent_cells())
    listed = ", ".join(names[:_MAX_NAMED]) + f" and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)
    return [f"the file places cells that it does not define, so their shapes are missing: {listed}"] if names else []


def rounded_paths(layout: db.Layout) -> list[str]:
    """Replace round-ended paths, and so circles, by polygons with enough vertices, and return any warning.

    KLayout alone gives a circle 32 vertices, whatever its size.
    """
    coarse = False
    for shapes in (cell.shapes(layer) for cell in layout.each_cell() for layer in layout.layer_indexes()):
        if shapes.size() > _MAX_LOOKED_AT:
            coarse |= any(
                shape.path.is_round() for shape, _ in zip(shapes.each(db.Shapes.SPaths), range(1000), strict=False)
            )
        elif any(shape.round_path for shape in shapes.each(db.Shapes.SPaths)):
            for path, _ in take_paths(shapes):
                for polygon in polygons_of(path, CIRCLE_TOLERANCE_UM / layout.dbu):
                    shapes.insert(polygon)
    return ["a layer has millions of paths, so their round ends and circles get only 32 vertices a turn"] * coarse


def take_paths(shapes: db.Shapes) -> list[tuple[db.Path, int]]:
    """Remove the paths from some shapes, which need not be editable, and give each with the id of its properties."""
    paths, others = [(one.path, one.prop_id) for one in shapes.each(db.Shapes.SPaths)], db.Shapes()
    others.insert(shapes, db.Shapes.SAll & ~db.Shapes.SPaths)
    shapes.clear()
    shapes.insert(others)
    return paths


def without_area(top: db.Cell, layers: Sequence[int]) -> list[str]:
    """A warning that counts the shapes with no area (lines and points), which draw nothing. Empty if there are none.

    A cell's shapes are counted once, however often the cell is placed.
    """
    count, first = 0, ""
    for cell in map(top.layout().cell, (top.cell_index(), *top.called_cells())):
        for shapes in (one for one in map(cell.shapes, layers) if 0 < one.size() <= _MAX_LOOKED_AT):
            region = db.Region(shapes)
            region.merged_semantics = False
            if lost := shapes.size() - region.with_area(1, None, False).count():
                count, first = count + lost, first or cell.name
    if not count:
        return []
    shapes_lost = f"{count:,} of the shapes, the first in cell {first}, have no area"
    return [f"{shapes_lost} and are left out: fill any outline that should print"]


def hidden_shapes(top: db.Cell, layers: Sequence[int]) -> list[str]:
    """A warning of a shape that hides many far smaller ones, or all the others, as a frame on their layer would."""
    layout = top.layout()
    for cell in map(layout.cell, (top.cell_index(), *top.called_cells())):
        whole = sum(map(cell.bbox, layers), db.Box())
        for shapes in (one for one in map(cell.shapes, layers) if 0 < one.size() <= _MAX_LOOKED_AT):
            region = db.Region(shapes)
            region.merged_semantics = False
            for frame in islice(region.with_area(int(whole.area() * _FRAME_SHARE) + 1, None, False).each(), 20):
                box, alone = frame.bbox(), frame.bbox() == whole and cell.cell_index() == top.cell_index()
                within = islice(db.RecursiveShapeIterator(layout, cell, list(layers), box, True).each(), _MOST_TRIED)
                boxes = [one.shape().bbox().transformed(one.trans()).enlarged(1) for one in within]
                small = db.Region([db.Polygon(one) for one in boxes if 4 * _narrow_side(one) < _narrow_side(box)])
                small.merged_semantics = False
                count = small.inside(db.Region(frame)).count()
                if count >= _MANY_HIDDEN or (alone and count == len(boxes) - 1 > 0):
                    um, more = box.to_dtype(layout.dbu), " or more" * (len(boxes) == _MOST_TRIED)
                    return [
                        f"a shape of {um.width():g} x {um.height():g} µm in cell {cell.name} hides {count}{more} "
                        "others, and only their union is drawn: if it is a frame, move it to another layer"
                    ]
    return []


def _narrow_side(box: db.Box) -> int:
    return min(box.width(), box.height())


def polygons_of(path: db.Path, tolerance: float) -> Iterator[db.Polygon | db.Path]:
    """A path with round ends as polygons that stray from it by `tolerance` at most. Any other path as it is."""
    if not (path.is_round() and path.width):
        yield path
        return
    points, radius = list(path.each_point()), abs(path.width) / 2
    whole = db.Region(db.Path(points, path.width))
    corners = 4 * math.ceil(math.pi / 4 / math.acos(max(1 - tolerance / radius, 0)))
    for end, reach, inwards in ((points[0], path.bgn_ext, points), (points[-1], path.end_ext, points[::-1])):
        way = next((end - point for point in inwards if point != end), db.Vector(1, 0))
        cap = db.DPolygon.ellipse(db.DBox(-reach, -radius, reach, radius), corners)
        whole.insert(
            db.Polygon(cap.transformed(db.DCplxTrans(1, math.degrees(math.atan2(way.y, way.x)), False, end.x, end.y)))
        )
    yield from whole.merged().each()


def _raw_name(cell: db.Cell) -> bytes:
    """The bytes of a cell's name as the file had them. It leaves the cell's name empty.

    KLayout gives names only as UTF-8. So the cell is written with its name and without, and the files compared.
    """
    options = db.SaveLayoutOptions()
    options.format, options.oasis_substitution_char = "OASIS", ""
    options.oasis_strict_mode = options.oasis_write_cblocks = options.oasis_write_std_properties = False
    options.write_context_info = False
    options.deselect_all_layers()
    options.select_this_cell(cell.cell_index())
    named = cell.layout().write_bytes(options)
    cell.name = ""  # no name is so short, so the files part at its length
    pairs = zip(named, cell.layout().write_bytes(options), strict=False)
    start = next(at for at, (one, other) in enumerate(pairs) if one != other)
    length, start = (
        (named[start], start + 1) if named[start] < 128 else (named[start] - 128 + 128 * named[start + 1], start + 2)
    )
    return named[start : start + length]
