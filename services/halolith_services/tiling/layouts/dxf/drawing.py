"""A DXF drawing as a layout, with its blocks as cells."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import klayout.db as db
import numpy as np

from halolith.contract.moves import Points
from halolith.errors import InputError, require
from halolith_services.geometry.rings import region_of
from halolith_services.tiling.layouts.dxf.areas import Nest
from halolith_services.tiling.layouts.dxf.document import Document, DxfBlock, Entity
from halolith_services.tiling.layouts.dxf.figures import Figure, figure_of, is_curved
from halolith_services.tiling.layouts.dxf.layers import layer_infos
from halolith_services.tiling.layouts.dxf.outlines import closed_rings
from halolith_services.tiling.layouts.dxf.placing import Linear, overlapping, placements
from halolith_services.tiling.layouts.dxf.units import UNITS_NM, unit_of
from halolith_services.tiling.layouts.oddities import refuse_loops

_STEPS_NM = (0.1, 1.0)  # the second is for a drawing that 32 bits of the first do not reach
_MOST_STEPS = 2**30
_GAP_NM = 2  # between the ends of lines that meet. A file in mm often has six decimals
_MAX_NAMED = 8
_SPELT_OUT = {"um": "µm", "in": "inches", "ft": "feet", "yd": "yards"}
_MOST_VERTICES = 40_000_000
_ROUGHER = 30  # a first look at the curves takes so many times fewer vertices
_FRAMED_SHARE, _FRAMED_SHAPES = 0.25, 3  # an outline whose holes are smaller, or as many, may be meant as a frame

OnCurves = Callable[[int], None]
"""Hears about how many vertices the curves have so far, before they are made."""


def read_dxf(data: bytes, given_unit: str, on_curves: OnCurves = lambda vertices: None) -> tuple[db.Layout, list[str]]:
    """The layout of a DXF file, and warnings of all that is left out. `given_unit` replaces the one that it states."""
    document = Document(data)
    unit, warnings = unit_of(document, given_unit)
    refuse_loops({name: [one.name for one in _placed(document, block)] for name, block in document.blocks.items()})
    named = _SPELT_OUT.get(unit, unit)
    in_unit = (
        f"with its lengths in {named}," if given_unit or unit == "um" else f"the file states its lengths in {named}, so"
    )
    cure = "give the right --unit" if unit == "um" else "if it was drawn in µm, give --unit um"

    def allow(vertices: int) -> None:
        need = f"{in_unit} its curves need over {_MOST_VERTICES:,} vertices: {cure}, or else save it as GDSII"
        require(vertices <= _MOST_VERTICES, "layout", need)
        on_curves(vertices)

    for step_nm in _STEPS_NM:
        try:
            drawing = _Drawing(document, step_nm, UNITS_NM[unit] / step_nm, allow)
        except OverflowError:
            continue
        nothing = ": ".join(["the DXF file holds no shapes", *drawing.warnings()])
        require(not drawing.layout.cell(0).bbox().empty(), "layout", nothing)
        return drawing.layout, [*warnings, *drawing.warnings()]
    raise InputError(f"{in_unit} the drawing reaches over 1 m: {cure}", "layout")


def _placed(document: Document, block: DxfBlock) -> Iterator[DxfBlock]:
    names = {document.name(one.dxf.name or "") for one in block.entities if one.dxftype() == "INSERT"}
    return filter(None, map(document.block, sorted(names)))


class _Drawing:
    """Builds the layout. A block becomes one cell for each scale, and each layer that it lends to its layer 0."""

    def __init__(self, document: Document, step_nm: float, steps_per_unit: float, on_curves: OnCurves) -> None:
        self.layout, self._document, self._step_nm = db.Layout(True), document, step_nm
        self.layout.dbu = step_nm / 1000
        self._cells, self._left_out, self._places = dict[object, db.Cell](), Counter[str](), dict[str, complex]()
        self._layers = dict[str, tuple[int, int]]()  # each one's index, and that of its outlines until they are filled
        self._reach, self._on_curves, self._vertices = dict[int, float](), on_curves, 0
        self._spellings = {name.casefold(): name for name in document.layers}  # CAD takes no notice of a name's case
        self._gap, self._frames = round(_GAP_NM / step_nm), dict[str, int]()
        self._cell(document.model, Linear(steps_per_unit, 1j * steps_per_unit), "0")
        self._mixed = [name for name, both in self._layers.items() if all(map(self._holds, both))]
        self._fill_outlines()
        for name, info in layer_infos(self._layers).items():
            self.layout.set_info(self._layers[name][0], info)

    def warnings(self) -> Iterator[str]:
        """What was left out, and what was guessed."""
        if self._left_out:
            kinds = [f"{count:,} {kind}{self._first_place(kind)}" for kind, count in self._left_out.items()]
            yield f"these are hidden or draw no area, and are left out: {'; '.join(kinds)}"
        if self._mixed:
            yield f"filled shapes and closed outlines are both drawn, on layer {', '.join(self._mixed[:_MAX_NAMED])}"
        for layer, holes in islice(self._frames.items(), _MAX_NAMED):
            yield (
                f"on layer {layer}, an outline is filled, and the {holes:,} within it are taken as its holes: "
                "if it is only a wafer's or a frame's outline, move it to another layer"
            )
        if hidden := [
            name
            for name, own in self._document.layers.items()
            if name in self._layers and (own.is_frozen or own.is_off)
        ]:
            yield f"these layers are frozen or off in CAD, and can still be chosen: {', '.join(hidden[:_MAX_NAMED])}"
        if names := sorted(self._document.guessed_names):
            yield f"the file states no code page, so names such as {names[0]!r} are read as Windows-1252"

    def _first_place(self, kind: str) -> str:
        at = self._places.get(kind)
        return "" if at is None else f", the first at {at.real:g},{at.imag:g} µm"

    def _holds(self, layer: int) -> bool:
        return any(not cell.shapes(layer).is_empty() for cell in self.layout.each_cell())

    def _cell(self, block: DxfBlock, scale: Linear, lent_layer: str) -> db.Cell:
        if (key := (id(block), scale, lent_layer)) in self._cells:
            return self._cells[key]
        cell = self._cells[key] = self.layout.create_cell(block.name or "BLOCK")
        lines, tolerance = defaultdict[str, list[Points]](list), 1 / max(abs(scale.x), abs(scale.y))
        shown = list(filter(self._is_shown, block.entities))
        self._size_up(cell, filter(is_curved, shown), lambda points: scale(points - block.base), tolerance)
        for entity in shown:
            kind, layer = entity.dxftype(), self._layer_of(entity, lent_layer)
            if kind == "INSERT":
                self._insert(cell, entity, block.base, scale, layer)
            elif (figure := figure_of(entity, tolerance)) is None or not any(map(len, figure.curves())):
                self._left_out[f"{kind[:40]} on layer {layer}"] += 1
            else:
                figure = figure.mapped(lambda points: scale(points - block.base))
                lines[layer] += figure.lines
                areas = [self._polygon(cell, one) for one in figure.solids]
                if figure.loops:
                    loops = (self._outlines(cell, one, f"edges of a HATCH on layer {layer}") for one in figure.loops)
                    areas += Nest(chain(*loops), self._gap).hatched(entity.dxf.get("hatch_style", 0))
                for polygon in areas:
                    cell.shapes(self._layer(layer)[0]).insert(polygon)
        for layer, own in lines.items():
            for outline in self._outlines(cell, own, f"lines on layer {layer}"):
                cell.shapes(self._layer(layer)[1]).insert(outline)
        return cell

    def _is_shown(self, entity: Entity) -> bool:
        if hidden := "in paper space" if entity.dxf.paperspace else "marked invisible" * bool(entity.dxf.invisible):
            self._left_out[f"{entity.dxftype()} {hidden}"] += 1
        return not hidden

    def _size_up(
        self, cell: db.Cell, curved: Iterable[Entity], placed: Callable[[Points], Points], tolerance: float
    ) -> None:
        """Take a rough look at some curves, so that a wrong unit shows before it has cost much."""
        before = self._vertices
        for entity in curved:
            rough, bare = (figure_of(entity, tolerance * by**2) or Figure() for by in (_ROUGHER, _ROUGHER**2))
            for curve in rough.curves():
                self._reaches(cell, placed(curve))
            self._vertices += _ROUGHER * (sum(map(len, rough.curves())) - sum(map(len, bare.curves())))
        if self._vertices > before:
            self._on_curves(self._vertices)

    def _layer_of(self, entity: Entity, lent_layer: str) -> str:
        if (name := self._document.name(entity.dxf.layer) or "0") == "0":
            return lent_layer
        return name if name in self._document.layers else self._spellings.setdefault(name.casefold(), name)

    def _outlines(self, cell: db.Cell, lines: Sequence[Points], what: str) -> list[db.Polygon]:
        for line in lines:
            self._reaches(cell, line)
        rings, loose = closed_rings(lines, _GAP_NM / self._step_nm)
        if loose:
            kind = f"{what} that close no outline" + f", in block {cell.name}" * (cell.cell_index() > 0)
            self._left_out[kind] += len(loose)
            self._places.setdefault(kind, loose[0][0] * self.layout.dbu)
        return [self._polygon(cell, one) for one in rings]

    def _polygon(self, cell: db.Cell, points: Points) -> db.Polygon:
        self._reaches(cell, points)
        vertices = np.column_stack([points.real, points.imag]).round().astype(np.int64)
        return next(region_of(vertices, np.array([len(points)]), np.zeros(1, int)).each(), db.Polygon())

    def _reaches(self, cell: db.Cell, points: Points, beyond: float = 0) -> None:
        """Note how far from its origin a cell reaches, and raise OverflowError if coordinates cannot hold that."""
        require(np.isfinite(points).all(), "layout", "the DXF file is damaged: a coordinate is not a number")
        reach = abs(points).max(initial=0) + beyond
        if reach >= _MOST_STEPS:
            raise OverflowError
        self._reach[cell.cell_index()] = max(self._reach.get(cell.cell_index(), 0), reach)

    def _insert(self, cell: db.Cell, entity: Entity, base: complex, scale: Linear, layer: str) -> None:
        name, own, matrix = self._document.name(entity.dxf.name or ""), entity.dxf, entity.matrix44()
        x, y, origin = (complex(one.x, one.y) for one in (matrix.ux, matrix.uy, matrix.origin))
        block = self._document.block(name)
        if not (block and block.entities and (x.conjugate() * y).imag):
            self._left_out[f"INSERT of {name}, which is {'empty or flat' if block else 'not defined'}"] += 1
            return
        if (shown := self._document.layers.get(layer)) and shown.is_frozen:
            self._left_out[f"INSERT on the frozen layer {layer}"] += 1
            return
        drawn_through, turn = Linear(*scale(np.array([x, y])).tolist()).split()
        inner = self._cell(block, drawn_through, layer if _borrows_layer(self._document, block) else "0")
        if (clipping := self._document.clipping(entity)) is not None:
            inner = self._clipped(inner, self._polygon(inner, drawn_through(np.array(clipping) - block.base)))
        columns, rows = max(own.column_count, 1), max(own.row_count, 1)
        at, across, up = scale(
            np.array([origin - base, x / own.xscale * own.column_spacing, y / own.yscale * own.row_spacing])
        )
        corners = at + np.add.outer([0, (columns - 1) * across], [0, (rows - 1) * up])
        self._reaches(cell, corners, self._reach.get(inner.cell_index(), 0))
        for placed in placements(inner, turn, at, (across, columns), (up, rows)):
            cell.insert(placed)

    def _clipped(self, cell: db.Cell, within: db.Polygon) -> db.Cell:
        """A flat cell with the areas of another, as far as they lie within a polygon."""
        clipped = self.layout.create_cell(f"{cell.name}_CLIPPED")
        self._reach[clipped.cell_index()] = self._reach.get(cell.cell_index(), 0)
        for layer, outlines in self._layers.values():
            areas, lines = db.Region(), db.Region()
            areas.insert(cell.begin_shapes_rec(layer))
            lines.insert(cell.begin_shapes_rec(outlines))
            areas += db.Region(list(Nest(lines.each(), self._gap).filled()))
            clipped.shapes(layer).insert(areas & db.Region(within))
        return clipped

    def _layer(self, name: str) -> tuple[int, int]:
        """The index of a layer's shapes, and of its outlines."""
        if name not in self._layers:
            self._layers[name] = self.layout.layer(), self.layout.layer()
        return self._layers[name]

    def _fill_outlines(self) -> None:
        """Turn the outlines into areas. A block whose outlines may nest with those round it is flattened first."""
        cells = [self.layout.cell(index) for index in self.layout.each_cell_bottom_up()]
        for cell in cells:
            crowded = {at for _, layer in self._layers.values() for at in overlapping(cell, layer)}
            for placed in [one for at, one in enumerate(cell.each_inst()) if at in crowded]:
                placed.flatten()
        used = {0, *self.layout.cell(0).called_cells()}
        for cell in (one for one in cells if one.cell_index() in used):
            for name, (layer, outlines) in self._layers.items():
                nest = Nest((one.polygon for one in cell.shapes(outlines).each()), self._gap)
                cell.shapes(layer).insert(db.Region(list(nest.filled())))
                if holes := _framed(nest):
                    self._frames[name] = max(self._frames.get(name, 0), holes)
        if unused := [one.cell_index() for one in cells if one.cell_index() not in used]:
            self.layout.delete_cells(unused)
        for _, outlines in self._layers.values():
            self.layout.delete_layer(outlines)


def _framed(nest: Nest) -> int:
    """How many holes the largest outline has, if it may be meant as a frame round them."""
    if not nest.outlines or not (holes := nest.holes[0]):
        return 0
    share = sum(nest.outlines[one].area() for one in holes) / nest.outlines[0].area()
    return len(holes) * (len(holes) >= _FRAMED_SHAPES or share < _FRAMED_SHARE)


def _borrows_layer(document: Document, block: DxfBlock) -> bool:
    return any(document.name(one.dxf.layer) in ("", "0") for one in block.entities)
