"""A DXF drawing as a layout, with its blocks as cells."""

from __future__ import annotations

import cmath
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import klayout.db as db
import numpy as np

from halolith.errors import InputError, require
from halolith_services.tiling.layouts.dxf.document import Block, Document, Entity
from halolith_services.tiling.layouts.dxf.figures import Points, figure_of
from halolith_services.tiling.layouts.dxf.outlines import closed_rings, filled
from halolith_services.tiling.layouts.oddities import refuse_loops

_UNITS_NM = {"nm": 1, "um": 1e3, "mm": 1e6, "cm": 1e7, "dm": 1e8, "m": 1e9, "å": 0.1}
_UNITS_NM |= {"uin": 25.4, "mil": 25.4e3, "in": 25.4e6, "ft": 304.8e6, "yd": 914.4e6}
_INSUNITS = {1: "in", 2: "ft", 4: "mm", 5: "cm", 6: "m", 8: "uin", 9: "mil", 10: "yd", 11: "å", 12: "nm", 13: "um"}
_INSUNITS |= {14: "dm"}
_OTHER_NAMES = {"µm": "um", "μm": "um", "micron": "um", "inch": "in"}
_STEPS_NM = (0.1, 1.0)  # the second is for a drawing that 32 bits of the first do not reach
_MOST_STEPS = 2**30
_GAP_NM = 2  # between the ends of lines that meet. A file in mm often has six decimals
_NUMBERED = re.compile(r"L?(\d{1,9})(?:[D.](\d{1,9}))?(?:[_ ](.*))?", re.ASCII)
_MAX_NAMED = 8


def read_dxf(data: bytes, given_unit: str) -> tuple[db.Layout, list[str]]:
    """The layout of a DXF file, and warnings of all that is left out. `given_unit` replaces the one that it states."""
    document = Document(data)
    unit, warnings = _unit(document, given_unit)
    refuse_loops({name: [one.name for one in _placed(document, block)] for name, block in document.blocks.items()})
    for step_nm in _STEPS_NM:
        try:
            drawing = _Drawing(document, step_nm, _UNITS_NM[unit] / step_nm)
        except OverflowError:
            continue
        nothing = ": ".join(["the DXF file holds no shapes", *drawing.warnings()])
        require(not drawing.layout.cell(0).bbox().empty(), "layout", nothing)
        return drawing.layout, [*warnings, *drawing.warnings()]
    raise InputError(
        f"with its lengths in {unit}, the drawing reaches over 1 m: give the right unit", "layout.dxf_unit"
    )


def _unit(document: Document, given: str) -> tuple[str, list[str]]:
    if given:
        unit = _OTHER_NAMES.get(given.lower(), given.lower())
        require(unit in _UNITS_NM, "layout.dxf_unit", f"there is no unit {given[:20]!r}: choose nm, um, mm, mil or in")
        return unit, []
    if not (code := document.header.get("$INSUNITS")):
        return "um", ["this DXF file states no unit, so its lengths are taken as µm: check its extent, or give --unit"]
    require(code in _INSUNITS, "layout.dxf_unit", f"the file's $INSUNITS of {code} is no unit for a mask: give one")
    told = f"this DXF file states its lengths in {_INSUNITS[code]}: if it was drawn in µm, give --unit um"
    return _INSUNITS[code], [told] * (_INSUNITS[code] != "um")


def _placed(document: Document, block: Block) -> Iterator[Block]:
    names = {document.name(one.dxf.name or "") for one in block.entities if one.dxftype() == "INSERT"}
    return filter(None, map(document.block, sorted(names)))


@dataclass(frozen=True)
class _Linear:
    """A linear map of the plane, by where it takes the two axes."""

    x: complex
    y: complex

    def __call__(self, points: Points) -> Points:
        return points.real * self.x + points.imag * self.y

    def split(self) -> tuple[_Linear, db.ICplxTrans]:
        """It as a map that a cell is drawn through, and then a turn or a mirror by which that cell is placed."""
        mirrored = (self.x.conjugate() * self.y).imag < 0
        turn = self.x / abs(self.x)
        y = (self.y / turn).conjugate() if mirrored else self.y / turn
        digits = 11 - math.floor(math.log10(abs(self.x)))  # so that equal maps compare equal
        own = _Linear(round(abs(self.x), digits), complex(round(y.real, digits), round(y.imag, digits)))
        return own, db.ICplxTrans(1, round(math.degrees(cmath.phase(turn)), 9), mirrored, 0, 0)


class _Drawing:
    """Builds the layout. A block becomes one cell for each scale, and each layer that it lends to its layer 0."""

    def __init__(self, document: Document, step_nm: float, steps_per_unit: float) -> None:
        self.layout, self._document, self._step_nm = db.Layout(True), document, step_nm
        self.layout.dbu = step_nm / 1000
        self._cells, self._left_out, self._places = dict[object, db.Cell](), Counter[str](), dict[str, complex]()
        self._layers = dict[str, tuple[int, int]]()  # each one's index, and that of its outlines until they are filled
        self._reach = dict[int, float]()
        self._cell(document.model, _Linear(steps_per_unit, 1j * steps_per_unit), "0")
        self._mixed = [name for name, both in self._layers.items() if all(map(self._holds, both))]
        self._fill_outlines()

    def warnings(self) -> Iterator[str]:
        """What was left out, and what was guessed."""
        if self._left_out:
            kinds = [f"{count:,} {kind}{self._first_place(kind)}" for kind, count in self._left_out.items()]
            yield f"these draw no area, and are left out: {'; '.join(kinds)}"
        if self._mixed:
            yield f"filled shapes and closed outlines are both drawn, on layer {', '.join(self._mixed[:_MAX_NAMED])}"
        if names := sorted(self._document.guessed_names):
            yield f"the file states no code page, so names such as {names[0]!r} are read as Windows-1252"

    def _first_place(self, kind: str) -> str:
        at = self._places.get(kind)
        return "" if at is None else f", the first at {at.real:g},{at.imag:g} µm"

    def _holds(self, layer: int) -> bool:
        return any(not cell.shapes(layer).is_empty() for cell in self.layout.each_cell())

    def _cell(self, block: Block, scale: _Linear, lent_layer: str) -> db.Cell:
        def layer_of(entity: Entity) -> str:
            return lent_layer if (own := self._document.name(entity.dxf.layer) or "0") == "0" else own

        if (key := (id(block), scale, lent_layer)) in self._cells:
            return self._cells[key]
        cell = self._cells[key] = self.layout.create_cell(block.name or "BLOCK")
        lines, tolerance = defaultdict[str, list[Points]](list), 1 / max(abs(scale.x), abs(scale.y))
        for entity in block.entities:
            kind, layer = entity.dxftype(), layer_of(entity)
            if entity.dxf.paperspace or entity.dxf.invisible:
                self._left_out[f"{kind} {'in paper space' if entity.dxf.paperspace else 'marked invisible'}"] += 1
            elif kind == "INSERT":
                self._insert(cell, entity, block.base, scale, layer)
            elif (figure := figure_of(entity, tolerance)) is None or not any(vars(figure).values()):
                self._left_out[f"{kind[:40]} on layer {layer}"] += 1
            else:
                own, hatched, solids = ([scale(one - block.base) for one in part] for part in vars(figure).values())
                lines[layer] += own
                hatch = filled(self._outlines(cell, hatched, f"edges of a HATCH on layer {layer}")) if hatched else ()
                for polygon in (*hatch, *(self._polygon(cell, one) for one in solids)):
                    cell.shapes(self._layer(layer)[0]).insert(polygon)
        for layer, own in lines.items():
            for outline in self._outlines(cell, own, f"lines on layer {layer}"):
                cell.shapes(self._layer(layer)[1]).insert(outline)
        return cell

    def _outlines(self, cell: db.Cell, lines: list[Points], what: str) -> list[db.Polygon]:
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
        return db.Polygon([db.Point(round(one.real), round(one.imag)) for one in points.tolist()])

    def _reaches(self, cell: db.Cell, points: Points, beyond: float = 0) -> None:
        """Note how far from its origin a cell reaches, and raise OverflowError if coordinates cannot hold that."""
        require(np.isfinite(points).all(), "layout", "the DXF file is damaged: a coordinate is not a number")
        reach = abs(points).max(initial=0) + beyond
        if reach >= _MOST_STEPS:
            raise OverflowError
        self._reach[cell.cell_index()] = max(self._reach.get(cell.cell_index(), 0), reach)

    def _insert(self, cell: db.Cell, entity: Entity, base: complex, scale: _Linear, layer: str) -> None:
        name, own, matrix = self._document.name(entity.dxf.name or ""), entity.dxf, entity.matrix44()
        x, y, origin = (complex(one.x, one.y) for one in (matrix.ux, matrix.uy, matrix.origin))
        block = self._document.block(name)
        if not (block and block.entities and (x.conjugate() * y).imag):
            self._left_out[f"INSERT of {name}, which is {'empty or flat' if block else 'not defined'}"] += 1
            return
        drawn_through, turn = _Linear(*scale(np.array([x, y])).tolist()).split()
        inner = self._cell(block, drawn_through, layer if _borrows_layer(self._document, block) else "0")
        columns, rows = max(own.column_count, 1), max(own.row_count, 1)
        at, across, up = scale(
            np.array([origin - base, x / own.xscale * own.column_spacing, y / own.yscale * own.row_spacing])
        )
        corners = at + np.add.outer([0, (columns - 1) * across], [0, (rows - 1) * up])
        self._reaches(cell, corners, self._reach.get(inner.cell_index(), 0))
        for placed in _array(inner, turn, at, (across, columns), (up, rows)):
            cell.insert(placed)

    def _layer(self, name: str) -> tuple[int, int]:
        """The index of a layer's shapes, and of its outlines. A name such as 11, L11D0 or L11D0_metal gives numbers."""
        if name not in self._layers:
            found = _NUMBERED.fullmatch(name)
            info = db.LayerInfo(int(found[1]), int(found[2] or 0), found[3] or "") if found else db.LayerInfo(name)
            self._layers[name] = self.layout.layer(info), self.layout.layer()
        return self._layers[name]

    def _fill_outlines(self) -> None:
        """Turn the outlines into areas. A block whose outlines may nest with those round it is flattened first."""
        cells = [self.layout.cell(index) for index in self.layout.each_cell_bottom_up()]
        for cell in cells:
            overlapping = {at for _, layer in self._layers.values() for at in _overlapping(cell, layer)}
            for placed in [one for at, one in enumerate(cell.each_inst()) if at in overlapping]:
                placed.flatten()
        used = {0, *self.layout.cell(0).called_cells()}
        for cell in (one for one in cells if one.cell_index() in used):
            for layer, outlines in self._layers.values():
                for polygon in filled(one.polygon for one in cell.shapes(outlines).each()):
                    cell.shapes(layer).insert(polygon)
        if unused := [one.cell_index() for one in cells if one.cell_index() not in used]:
            self.layout.delete_cells(unused)
        for _, outlines in self._layers.values():
            self.layout.delete_layer(outlines)


def _borrows_layer(document: Document, block: Block) -> bool:
    return any(document.name(one.dxf.layer) in ("", "0") for one in block.entities)


def _array(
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
    places = (at + x * across + y * up for x in range(count_x) for y in range(count_y))
    return (db.CellInstArray(cell.cell_index(), placed(one)) for one in places)


def _overlapping(cell: db.Cell, layer: int) -> Iterator[int]:
    """The number of each placement whose box on a layer overlaps that of another, or of a shape."""
    boxes, placed = db.Shapes(), [one.bbox(layer) for one in cell.each_inst()]
    for box in (*placed, *(one.bbox() for one in cell.shapes(layer).each())) if placed else ():
        boxes.insert(box)
    for at, box in enumerate(placed):
        if not box.empty() and next(islice(boxes.each_overlapping(box), 1, None), None) is not None:
            yield at
