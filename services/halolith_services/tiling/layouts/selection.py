"""Choosing a cell and layers of a layout. A choice that is ambiguous is an error, never a guess."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import islice

import klayout.db as db

from halolith.errors import require
from halolith_services.geometry.polygons import Polygons, Repeat
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts.dxf.layers import numbered
from halolith_services.tiling.layouts.hierarchy import Hierarchy
from halolith_services.tiling.layouts.oddities import undefined_cells

_MAX_LISTED = 40
_MAX_REACH = 2**31 - 2**20
_MAX_TRIED = 200
_MAX_FILLING = 16
_PITCHES_TRIED = (1, 2, 4, 8)  # what lies over an array may come again only after several of its pitches


@dataclass(eq=False)
class Shapes(Polygons):
    """The union of some layers under one cell, with its hierarchy intact."""

    layout: db.Layout
    cell: db.Cell
    layer_indexes: tuple[int, ...]
    max_window_shapes: int | None
    """The most shapes that one window may hold. None where all the shapes together are within that limit."""

    def __post_init__(self) -> None:
        self.unit_nm = float(f"{self.layout.dbu * 1000:.12g}")
        self.extent_nm = db.DBox(self._hierarchy.bbox(self.cell.cell_index())) * self.unit_nm
        info = self.layout.get_info(self.layer_indexes[0])
        self.layer = (info.layer, info.datatype) if info.layer >= 0 else (1, 0)

    def within(self, window_nm: db.DBox) -> db.RecursiveShapeIterator:
        """An iterator over the shapes, at any depth of the hierarchy, whose bounding boxes overlap a window."""
        box = self.box(window_nm)
        if min(box.width(), box.height()) < 2:  # KLayout finds no placement that overlaps so thin a box
            box = box.enlarged(1, 1)
        return db.RecursiveShapeIterator(self.layout, self.cell, list(self.layer_indexes), box, True)

    def any_within(self, window_nm: db.DBox) -> bool:
        """Whether any shape's bounding box overlaps a window."""
        return not (self.box(window_nm).empty() or self.within(window_nm).at_end())

    def touching(self, window_nm: db.DBox) -> db.Region:
        """The whole shapes that reach into a window, flat and not merged, in database units.

        Raises InputError if there are more than `max_window_shapes`.
        """
        shapes = db.Region()
        if not self.box(window_nm).empty():
            if limit := self.max_window_shapes:
                require(
                    next(islice(self.within(window_nm).each(), limit, None), None) is None,
                    "tiling.tile_size_px",
                    f"the shapes in one window are over the limit of {limit:,}: use smaller tiles",
                )
            shapes.insert(self.within(window_nm))
        return shapes

    def fills(self, window_nm: db.DBox) -> bool:
        """Whether the shapes cover a whole window. Only the first few are tried, so it may miss that they do."""
        if not window_nm.inside(self.extent_nm):
            return False
        box = self.box(window_nm)
        first = [
            one.shape().polygon.transformed(one.trans())
            for one in islice(self.within(window_nm).each(), _MAX_FILLING)
            if one.shape().polygon
        ]
        return (
            sum((one.bbox() & box).area() for one in first) >= box.area()
            and (db.Region(box) - db.Region(first)).is_empty()
        )

    def signature(self, window_nm: db.DBox) -> str:
        """A key that two windows share only if they hold equal shapes, made without flattening the hierarchy."""
        low, high = ([round(nm / self.unit_nm, 4) for nm in (at.x, at.y)] for at in (window_nm.p1, window_nm.p2))
        box = db.Box(*map(math.floor, low), *map(math.ceil, high))
        phase = [round(at - whole, 4) for at, whole in zip((*low, *high), (box.left, box.bottom) * 2, strict=True)]
        return f"{phase} {self._hierarchy.signature(box)}"

    def repeats(self, within_nm: db.DBox, tile_nm: float) -> list[Repeat]:
        """The arrays and even rows of cells within a box that are two tiles long or more, the largest first.

        One is kept only if sample windows show that all the shapes there repeat, at its pitch or at a multiple.
        """
        within, side = self.box(within_nm), math.ceil(tile_nm / self.unit_nm)
        stretches = ((box & within, axis, pitch) for box, axis, pitch in self._hierarchy.stretches(within, side))
        long = [one for one in stretches if (one[0].height() if one[1] else one[0].width()) >= 2 * side]
        found = []
        for box, axis, pitch in sorted(long, key=lambda one: (-one[0].area(), str(one)))[:_MAX_TRIED]:
            tried = (times * pitch for times in _PITCHES_TRIED if self._comes_again(box, axis, times * pitch, side))
            if proven := next(tried, None):
                found.append(Repeat(db.DBox(box) * self.unit_nm, axis, proven * self.unit_nm))
        return found

    def _comes_again(self, box: db.Box, axis: int, pitch: int, side: int) -> bool:
        """Whether most of a few windows in a stretch equal those one pitch on."""
        step, (along, across) = (
            db.Vector(0, 1) if axis else db.Vector(1, 0),
            (box.width(), box.height())[:: -1 if axis else 1],
        )
        alike = 0
        for share in (0.25, 0.5, 0.75):
            at = [round((along - pitch - side) * share), round(max(across - side, 0) * share)][:: -1 if axis else 1]
            window = db.Box(0, 0, side, side).moved(box.left + at[0], box.bottom + at[1])
            alike += self._hierarchy.signature(window) == self._hierarchy.signature(window.moved(step * pitch))
        return along >= 3 * pitch and alike >= 2

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self.cell, self.layer_indexes)


def select(
    layout: db.Layout, cell_name: str, layer: str, limits: Limits, field: str = "layout", waived: str = ""
) -> Shapes:
    """The shapes of a cell on some layers. An empty `cell_name` or `layer` stands for the only one there is.

    The `waived` layer is never among them, and does not count as a layer to choose from. Errors name the request's
    `field`.
    """
    cell = choose_cell(layout, cell_name, field)
    apart = _choose_layers(layout, cell, waived.strip(), f"{field}.waived_layer") if waived.strip() else ()
    others = [name for name, index in filled_layers(layout, [cell]).items() if index not in apart] if apart else []
    named = layer.strip() or (others[0] if len(others) == 1 else "")
    indexes = tuple(index for index in _choose_layers(layout, cell, named, f"{field}.layer") if index not in apart)
    require(
        indexes, f"{field}.waived_layer", "that would waive the whole drawing: draw waivers on a layer of their own"
    )
    box = sum(map(cell.bbox, indexes), db.Box())
    require(
        max(-box.left, -box.bottom, box.right, box.top) < _MAX_REACH,
        field,
        f"cell {cell.name} reaches the end of 32-bit coordinates: if the file is sound, save it with a coarser unit",
    )
    count = sum(flat_count(cell, index) for index in indexes)
    require(
        count <= limits.shapes,
        field,
        f"cell {cell.name} expands to {count:,} shapes, over the limit of {limits.shapes:,}: choose a smaller cell",
    )
    return Shapes(layout, cell, indexes, limits.window_shapes if count > limits.window_shapes else None)


def top_cells(layout: db.Layout) -> list[db.Cell]:
    """The layout's top cells, sorted by name, without KLayout's own bookkeeping cell, which is no part of a design."""
    return sorted(
        (cell for cell in layout.top_cells() if cell.name != "$$$CONTEXT_INFO$$$"), key=lambda cell: cell.name
    )


def choose_cell(layout: db.Layout, name: str, field: str) -> db.Cell:
    """The cell of that name, or the only top cell if the name is empty. Otherwise an error lists the top cells."""
    tops = top_cells(layout)
    require(tops, field, "the layout has no cells")
    choices = _listed([cell.name for cell in tops])
    if not name:
        require(len(tops) == 1, f"{field}.cell", f"the layout has {len(tops)} top cells; choose a cell: {choices}")
        return tops[0]
    require(layout.has_cell(name), f"{field}.cell", f"the layout has no cell {name!r}; its top cells are {choices}")
    return layout.cell(name)


def filled_layers(layout: db.Layout, cells: Sequence[db.Cell]) -> dict[str, int]:
    """The index of each layer on which the cells hold shapes, keyed by the name that selects it, such as `1/0`."""
    filled = [i for i in layout.layer_indexes() if any(not cell.bbox(i).empty() for cell in cells)]
    infos = sorted(((layout.get_info(i), i) for i in filled), key=lambda pair: (pair[0].layer, pair[0].datatype))
    return {f"{info.layer}/{info.datatype}" if info.layer >= 0 else info.name: index for info, index in infos}


def flat_count(top: db.Cell, layer_index: int) -> int:
    """How many shapes a cell would have on a layer if it were flattened, counted without flattening it."""
    layout, counts = top.layout(), dict[int, int]()
    wanted = {top.cell_index(), *top.called_cells()}
    for index in filter(wanted.__contains__, layout.each_cell_bottom_up()):
        cell = layout.cell(index)
        placed = sum(_copies(instance) * counts[instance.cell_index] for instance in cell.each_inst())
        counts[index] = cell.shapes(layer_index).size() + placed
    return counts[top.cell_index()]


def _copies(instance: db.Instance) -> int:
    return instance.na * instance.nb if instance.is_regular_array() else instance.size()


def _choose_layers(layout: db.Layout, cell: db.Cell, wanted: str, field: str) -> tuple[int, ...]:
    layers = filled_layers(layout, [cell])
    require(layers, field, ": ".join([f"cell {cell.name} holds no shapes", *undefined_cells(layout)]))
    choices = _listed(list(layers))
    if not wanted:
        require(len(layers) == 1, field, f"cell {cell.name} has {len(layers)} layers; choose a layer: {choices}")
        return tuple(layers.values())

    def matching(one: str) -> list[int]:
        if named := [index for index in layers.values() if layout.get_info(index).name == one]:
            return named
        if (whole := numbered(one)) and (whole.name or not one.isdecimal()):  # as a DXF file names it
            return [index for index in layers.values() if str(layout.get_info(index)) == str(whole)]
        if not (numbers := re.fullmatch(r"([0-9]{1,9})(?:\s*[/:]\s*([0-9]{1,9}|\*))?", one)):
            return []
        pattern = f"{int(numbers[1])}/{'*' if numbers[2] == '*' else int(numbers[2] or 0)}"
        unnumbered = pattern == "1/0" and len(layers) == 1 and layout.get_info(*layers.values()).layer < 0
        return [index for name, index in layers.items() if unnumbered or fnmatchcase(name, pattern)]

    chosen = []
    for one in [wanted] if matching(wanted) else map(str.strip, wanted.split(",")):
        require(matching(one), field, f"cell {cell.name} has no shapes on layer {one}; it has {choices}")
        chosen += matching(one)
    return tuple(dict.fromkeys(chosen))


def _listed(names: list[str]) -> str:
    more = len(names) - _MAX_LISTED
    return ", ".join(names[:_MAX_LISTED]) + (f" and {more} more (`halolith info` lists them)" if more > 0 else "")
