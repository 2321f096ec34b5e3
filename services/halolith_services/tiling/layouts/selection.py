"""Choosing one layer of one cell, and never guessing."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import klayout.db as db

from halolith.errors import require
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts.polygons import Polygons

_MAX_LISTED = 40


@dataclass(frozen=True, eq=False)
class Shapes(Polygons):
    """One layer under one cell, with its hierarchy intact."""

    layout: db.Layout
    cell: db.Cell
    layer_index: int
    max_window_shapes: int | None
    """None where the whole layer is within the limit."""

    @property
    def unit_nm(self) -> float:
        return float(f"{self.layout.dbu * 1000:.12g}")

    @property
    def extent_nm(self) -> db.DBox:
        return db.DBox(self.cell.bbox(self.layer_index)) * self.unit_nm

    @property
    def layer(self) -> tuple[int, int]:
        """The layer that the mask goes on: the input's, or 1/0 where that has no number."""
        info = self.layout.get_info(self.layer_index)
        return (info.layer, info.datatype) if info.layer >= 0 else (1, 0)

    def any_within(self, window_nm: db.DBox) -> bool:
        box = self.box(window_nm)
        return not (box.empty() or self.cell.begin_shapes_rec_overlapping(self.layer_index, box).at_end())

    def touching(self, window_nm: db.DBox) -> db.Region:
        shapes, box = db.Region(), self.box(window_nm)
        if not box.empty():
            found = db.RecursiveShapeIterator(self.layout, self.cell, self.layer_index, box, True)
            if limit := self.max_window_shapes:
                require(
                    next(islice(found.dup().each(), limit, None), None) is None,
                    "tiling.tile_size_px",
                    f"the shapes in one window are over the limit of {limit:,}: use smaller tiles",
                )
            shapes.insert(found)
        return shapes


def select(layout: db.Layout, cell_name: str, layer: str, limits: Limits, field: str = "layout") -> Shapes:
    cell = choose_cell(layout, cell_name, field)
    index = _choose_layer(layout, cell, layer.strip(), f"{field}.layer")
    count = flat_count(cell, index)
    require(
        count <= limits.shapes,
        field,
        f"cell {cell.name} expands to {count:,} shapes, over the limit of {limits.shapes:,}: choose a smaller cell",
    )
    return Shapes(layout, cell, index, limits.window_shapes if count > limits.window_shapes else None)


def top_cells(layout: db.Layout) -> list[db.Cell]:
    """KLayout's own bookkeeping cell is no part of the design."""
    return sorted(
        (cell for cell in layout.top_cells() if cell.name != "$$$CONTEXT_INFO$$$"), key=lambda cell: cell.name
    )


def choose_cell(layout: db.Layout, name: str, field: str) -> db.Cell:
    tops = top_cells(layout)
    require(tops, field, "the layout has no cells")
    choices = _listed([cell.name for cell in tops])
    if not name:
        require(len(tops) == 1, f"{field}.cell", f"the layout has {len(tops)} top cells; choose a cell: {choices}")
        return tops[0]
    require(layout.has_cell(name), f"{field}.cell", f"the layout has no cell {name!r}; its top cells are {choices}")
    return layout.cell(name)


def filled_layers(layout: db.Layout, cells: Sequence[db.Cell]) -> dict[str, int]:
    """The index of each layer that holds shapes, by the name that selects it."""
    filled = [i for i in layout.layer_indexes() if any(not cell.bbox(i).empty() for cell in cells)]
    infos = sorted(((layout.get_info(i), i) for i in filled), key=lambda pair: (pair[0].layer, pair[0].datatype))
    return {f"{info.layer}/{info.datatype}" if info.layer >= 0 else info.name: index for info, index in infos}


def flat_count(top: db.Cell, layer_index: int) -> int:
    """How many shapes flattening would give, counted without doing it."""
    layout, counts = top.layout(), dict[int, int]()
    wanted = {top.cell_index(), *top.called_cells()}
    for index in filter(wanted.__contains__, layout.each_cell_bottom_up()):
        cell = layout.cell(index)
        placed = sum(_copies(instance) * counts[instance.cell_index] for instance in cell.each_inst())
        counts[index] = cell.shapes(layer_index).size() + placed
    return counts[top.cell_index()]


def _copies(instance: db.Instance) -> int:
    return instance.na * instance.nb if instance.is_regular_array() else instance.size()


def _choose_layer(layout: db.Layout, cell: db.Cell, wanted: str, field: str) -> int:
    layers = filled_layers(layout, [cell])
    require(layers, field, f"cell {cell.name} holds no shapes")
    choices = _listed(list(layers))
    if not wanted:
        require(len(layers) == 1, field, f"cell {cell.name} has {len(layers)} layers; choose a layer: {choices}")
        return next(iter(layers.values()))
    by_name = {layout.get_info(index).name: index for index in layers.values()}
    if len(layers) == 1 and layout.get_info(*layers.values()).layer < 0:
        by_name["1/0"] = next(iter(layers.values()))
    if numbers := re.fullmatch(r"([0-9]{1,9})(?:\s*[/:]\s*([0-9]{1,9}))?", wanted):
        wanted = wanted if wanted in by_name else f"{int(numbers[1])}/{int(numbers[2] or 0)}"
    known = by_name | layers
    require(wanted in known, field, f"cell {cell.name} has no shapes on layer {wanted}; it has {choices}")
    return known[wanted]


def _listed(names: list[str]) -> str:
    more = len(names) - _MAX_LISTED
    return ", ".join(names[:_MAX_LISTED]) + (f" and {more} more (`halolith info` lists them)" if more > 0 else "")
