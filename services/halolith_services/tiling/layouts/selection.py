"""Choosing a cell and layers of a layout. A choice that is ambiguous is an error, never a guess."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from itertools import chain

import klayout.db as db

from halolith.contract.wire import MAX_EXPOSURES
from halolith.errors import InputError, require
from halolith_services.geometry.combined import Combined, Rectangle, Sized, is_empty
from halolith_services.geometry.polygons import Polygons
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts.dxf.layers import numbered
from halolith_services.tiling.layouts.expressions import Expression, Operation, Sizing, has_signs, parse, written
from halolith_services.tiling.layouts.oddities import undefined_cells
from halolith_services.tiling.layouts.shapes import Derived, Shapes

_MAX_LISTED = 40
_MAX_REACH = 2**31 - 2**20
_NUMBERS = re.compile(r"([0-9]{1,9})(?:\s*[/:]\s*([0-9]{1,9}|\*))?")
_MOST_OPERANDS = 200
_MOST_NESTED = 8


class NothingError(InputError):
    """A layer or an expression that leaves no shapes."""


class Layers:
    """The layers of one cell, and the `names` that a caller has given to expressions of them.

    A method's `field` is the request field that its errors name.
    """

    def __init__(self, layout: db.Layout, cell: db.Cell, names: Mapping[str, str], limits: Limits) -> None:
        self._layout, self._cell, self._names, self._limits = layout, cell, names, limits
        self._filled = filled_layers(self._layout, [cell])
        self._choices = _listed(list(self._filled))

    def __len__(self) -> int:
        return len(self._filled)

    def polygons(self, text: str, field: str) -> Polygons:
        """What a layer or an expression holds, which may be nothing."""
        return self._made(text.strip(), field, [])

    def drawing(self, text: str, field: str, waived: str = "", apart: Iterable[str] = ()) -> Shapes:
        """The shapes that `text` chooses. If it is empty, that is the only layer which is not `waived` or kept `apart`.

        A list of layers never takes in the waived ones.
        """
        cell, named = self._cell, f"{field}.layer"
        require(self._filled, named, ": ".join([f"cell {cell.name} holds no shapes", *undefined_cells(self._layout)]))
        if waived.strip():
            self.shapes(waived, f"{field}.waived_layer")
        waivers = self._listed(waived.strip()) or ()
        if not (text := text.strip()):
            others = set(self._filled.values()) - {*waivers, *(i for one in apart for i in self._listed(one) or ())}
            require(
                len(others) == 1 or len(self._filled) == 1,
                named,
                f"cell {cell.name} has {len(self._filled)} layers; choose a layer: {self._choices}{self._if_colours}",
            )
        if (indexes := self._listed(text) if text else tuple(others or self._filled.values())) is None:
            return self.shapes(text, named)
        indexes = tuple(index for index in indexes if index not in waivers)
        require(
            indexes, f"{field}.waived_layer", "that would waive the whole drawing: draw waivers on a layer of their own"
        )
        return self._on(indexes, field)

    def with_colours(self, text: str, count: int, markers: Iterable[str]) -> str:
        """A text that chooses a layer L, with those of L/1 to L/`count` that hold shapes and are not `markers`.

        An empty one chooses them all if the cell has nothing else but L/0. An expression is left as it is.
        """
        apart = {index for one in markers for index in self._listed(one.strip()) or ()}
        names = {index: name for name, index in self._filled.items() if index not in apart}
        chosen = [index for index in (self._listed(text.strip()) or () if text.strip() else names) if index in names]
        if not chosen:
            return text
        info = self._layout.get_info(chosen[0])
        own = [index for index, name in names.items() if name in {f"{info.layer}/{at}" for at in range(count + 1)}]
        if not (text.strip() or set(chosen) <= set(own)) or (len(chosen) == 1 and 1 <= info.datatype <= count):
            return text
        colours = (index for index in own if self._layout.get_info(index).datatype)
        return (
            text
            if (every := [*dict.fromkeys([*chosen, *colours])]) == chosen and text
            else ",".join(map(names.__getitem__, every))
        )

    def colour_warnings(self, drawn: Shapes, count: int) -> list[str]:
        """Warnings of layers that may not be meant as colours of a drawing, and of colours that are left out of it."""
        layer, names = drawn.layer[0], {index: name for name, index in self._filled.items()}
        colours = [f"{layer}/{at}" for at in range(1, MAX_EXPOSURES + 1)]
        chosen = [names[index] for index in drawn.layer_indexes]
        taken, rest = [one for one in chosen if one in colours[:count]], [one for one in chosen if one not in colours]
        warnings = [
            f"the shapes on {one} are added to {rest[0]} as a given colour: if they are something else, use --recolour"
            for one in (taken if rest and f"{layer}/0" not in rest else ())
        ]
        left_out = (one for one in colours[count:] if one in self._filled and one not in chosen)
        return [*warnings, *(f"{one} is left out, since it is no colour of {count} exposures" for one in left_out)]

    def of_exposures(self, text: str, count: int, field: str) -> list[str]:
        """The layer of each of a mask's exposures: those that a text lists, or else L/1 to L/`count`."""
        require(count <= MAX_EXPOSURES, f"{field}.exposures", f"a mask has at most {MAX_EXPOSURES} exposures")
        names = {index: name for name, index in self._filled.items()}
        chosen = [names[index] for index in (self._listed(text.strip()) or () if text.strip() else names)]
        if len(chosen) == count:
            return chosen
        numbers = {re.split("[/:]", one.strip())[0] for one in chosen or [text]}
        found = [name * (name in self._filled) for at in range(count) for name in [f"{min(numbers)}/{at + 1}"]]
        require(
            len(numbers) == 1 and any(found),
            f"{field}.layer",
            f"the masks of {count} exposures lie on L/1 to L/{count}, or on {count} layers that are named: "
            f"cell {self._cell.name} has {self._choices}",
        )
        return found

    def shapes(self, text: str, field: str) -> Shapes:
        """The shapes of a layer, a list of layers or an expression. Raises `NothingError` if there are none."""
        if (indexes := self._listed(text := text.strip())) is not None:
            return self._on(indexes, field)
        operands: list[tuple[str, tuple[int, ...]]] = []
        tree = parse(text, field)
        outcome = self._made(text, field, operands)
        absent = tuple(dict.fromkeys(name for name, indexes in operands if not indexes))
        if absent and not has_signs(text) and not self._names.keys() & map(str.strip, text.split(",")):
            raise self._lacking(absent[0], field)
        if is_empty(outcome):
            cause = self._why_empty(tree, field)
            raise NothingError(f"{text} leaves nothing in cell {self._cell.name}: {cause}", field)
        every = self._on(tuple(dict.fromkeys(index for _, indexes in operands for index in indexes)), field)
        return Derived(every.layout, every.cell, every.layer_indexes, every.max_window_shapes, outcome, absent)

    @property
    def _if_colours(self) -> str:
        """What else to do than choose one, if the layers are just L/1 to L/N."""
        layer, count = next(iter(self._filled)).partition("/")[0], len(self._filled)
        if count > MAX_EXPOSURES or list(self._filled) != [f"{layer}/{at + 1}" for at in range(count)]:
            return ""
        return f", or {layer}/* for all. To evaluate them as the masks of several exposures, give --exposures {count}"

    def _made(
        self, tree: Expression, field: str, operands: list[tuple[str, tuple[int, ...]]], within: tuple[str, ...] = ()
    ) -> Polygons:
        """The polygons of an expression, `within` the definitions of some names. Its layers are added to `operands`."""
        made = partial(self._made, field=field, operands=operands, within=within)
        if isinstance(tree, Operation):
            return Combined(made(tree.first), tree.sign, made(tree.second))
        if isinstance(tree, Sizing):
            return Sized(made(tree.inner), tree.outwards_nm)
        if tree in self._names and tree not in within[-1:]:  # a name may stand for the file's layer of that name
            require(tree not in within, field, f"the layer {tree} is defined by itself: {' → '.join((*within, tree))}")
            require(len(within) < _MOST_NESTED, field, f"names may stand for other names {_MOST_NESTED} deep at most")
            return made(self._names[tree].strip(), within=(*within, tree))
        unit_nm = float(f"{self._layout.dbu * 1000:.12g}")
        require(len(operands) < _MOST_OPERANDS, field, f"an expression may have at most {_MOST_OPERANDS} layers")
        if (indexes := self._matching(tree)) or _NUMBERS.fullmatch(tree):
            operands.append((tree, indexes))
            return self._on(indexes, field) if indexes else Rectangle(db.DBox(), unit_nm)
        if tree == "extent":
            return Rectangle(db.DBox(self._cell.bbox()) * unit_nm, unit_nm)
        if (inner := parse(tree, field)) == tree:
            raise self._lacking(tree, field)
        return made(inner)

    def _why_empty(self, tree: Expression, field: str) -> str:
        """The first part of an expression that leaves nothing, and so makes the whole do so."""
        if isinstance(tree, str):
            if tree in self._names:
                return f"{tree} is {self._names[tree]}, which is empty"
            return f"it has no shapes on layer {tree}, but on {self._choices}"
        parts = [tree.inner] if isinstance(tree, Sizing) else [tree.first, tree.second][: 2 - (tree.sign == "-")]
        if empty := [one for one in parts if is_empty(self._made(one, field, []))]:
            return self._why_empty(empty[0], field)
        return (
            f"{written(tree)} is empty, though {' and '.join(map(written, parts))} {'are' if parts[1:] else 'is'} not"
        )

    def _lacking(self, name: str, field: str) -> InputError:
        names = f"; the names given to layers are {_listed(sorted(self._names))}" * bool(self._names)
        error = NothingError if _NUMBERS.fullmatch(name) else InputError
        return error(f"cell {self._cell.name} has no shapes on layer {name}; it has {self._choices}{names}", field)

    def _listed(self, text: str) -> tuple[int, ...] | None:
        """The layers of a text that is one of the file's, or a list of those. None for any other."""
        parts = [text] if self._matching(text) else [one.strip() for one in text.split(",")]
        found = [() if one in self._names else self._matching(one) for one in parts]
        return tuple(dict.fromkeys(chain(*found))) if all(found) else None

    def _matching(self, one: str) -> tuple[int, ...]:
        layers, info = self._filled, self._layout.get_info
        if named := tuple(index for index in layers.values() if one and info(index).name == one):
            return named
        if (whole := numbered(one)) and (whole.name or not one.isdecimal()):  # as a DXF file names it
            return tuple(index for index in layers.values() if str(info(index)) == str(whole))
        if not (numbers := _NUMBERS.fullmatch(one)):
            return ()
        pattern = f"{int(numbers[1])}/{'*' if numbers[2] == '*' else int(numbers[2] or 0)}"
        unnumbered = pattern == "1/0" and len(layers) == 1 and info(*layers.values()).layer < 0
        return tuple(index for name, index in layers.items() if unnumbered or fnmatchcase(name, pattern))

    def _on(self, indexes: tuple[int, ...], field: str) -> Shapes:
        cell, limits, box = self._cell, self._limits, sum(map(self._cell.bbox, indexes), db.Box())
        require(
            not indexes or max(-box.left, -box.bottom, box.right, box.top) < _MAX_REACH,
            field,
            f"cell {cell.name} reaches the end of 32-bit coordinates: if the file is sound, give it a coarser unit",
        )
        count = sum(flat_count(cell, index) for index in indexes)
        require(
            count <= limits.shapes,
            field,
            f"cell {cell.name} expands to {count:,} shapes, over the limit of {limits.shapes:,}: choose a smaller cell",
        )
        return Shapes(self._layout, cell, indexes, limits.window_shapes if count > limits.window_shapes else None)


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


def _listed(names: list[str]) -> str:
    more = len(names) - _MAX_LISTED
    return ", ".join(names[:_MAX_LISTED]) + (f" and {more} more (`halolith info` lists them)" if more > 0 else "")
