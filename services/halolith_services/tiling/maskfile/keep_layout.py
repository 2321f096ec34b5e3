"""The input layout, with its mask added."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import klayout.db as db

from halolith.errors import InputError, require
from halolith_services.tiling.layouts.origins import MARK
from halolith_services.tiling.maskfile.conforming import conform, lost_properties
from halolith_services.tiling.maskfile.formats import NOTE_CELL, NOTE_NAME, Gdsii
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import MAX_UNITS


def _refinement(layout: db.Layout, output: OutputFormat) -> int:
    """How many times finer the layout's unit must be for the mask's vertices to lie on it."""
    finer = (Fraction(output.format.unit_nm / layout.dbu / 1000).limit_denominator(10_000)).denominator
    box = sum((cell.bbox() for cell in layout.top_cells()), db.Box())
    reach = max(map(abs, (box.left, box.bottom, box.right, box.top))) * finer * max(output.scale.x, output.scale.y)
    require(
        reach < MAX_UNITS,
        "mask.grid_nm",
        f"the layout and its mask do not fit 32-bit coordinates in one unit: use a grid of {layout.dbu * 1000:g} nm",
    )
    most = max((max(info.layer, info.datatype) for info in layout.layer_infos()), default=0)
    require(
        most <= output.format.MAX_LAYER,
        "mask.keep_layout",
        f"{output.format.NAME} cannot hold the input's layer or datatype {most}: write OASIS",
    )
    return finer


def changes_on_keeping(layout: db.Layout, output: OutputFormat) -> list[str]:
    """Warnings of what changes in a whole layout when it is written beside its mask. The layout is changed.

    It is written and read back on trial, so that what cannot be kept is refused before any solving.
    """
    try:
        changes = list(_prepare(layout, output))
        options = db.LoadLayoutOptions()
        options.warn_level = 0
        db.Layout(False).read_bytes(_written(layout, output), options)
    except RuntimeError as error:
        cause, other = re.sub(r" in (file|Layout)\b.*", "", str(error)), "OASIS" if _is_gdsii(output) else "GDSII"
        raise InputError(
            f"{output.format.NAME} cannot hold this layout ({cause[:200]}): write {other}, or the mask alone",
            "mask.keep_layout",
        ) from None
    return changes


def with_mask(layout: db.Layout, mask: bytes, cell: str, output: OutputFormat, note: bytes) -> bytes:
    """A file of a whole layout, which is changed, and the mask."""
    list(_prepare(layout, output))
    written = db.Layout()
    written.read_bytes(mask)
    layout.create_cell(cell).copy_tree(written.top_cell())
    if not _is_gdsii(output):
        layout.set_property(NOTE_NAME, note.decode())
        return _written(layout, output)
    file, noted = output.format, output.format.noted(note)
    before, opening, rest = _written(layout, output).rpartition(file.opening(cell.encode()))
    return b"".join([before, opening, noted.records, rest.removesuffix(file.tail()), noted.tail])


def _prepare(layout: db.Layout, output: OutputFormat) -> Iterator[str]:
    """Make a layout fit to be written, and tell each change. No shape moves: the unit only gets finer if need be."""
    if (finer := _refinement(layout, output)) > 1:
        yield (
            f"the layout's unit goes from {1000 * layout.dbu:g} to {1000 * layout.dbu / finer:g} nm, to hold the mask: "
            f"no shape moves, and a mask grid of {1000 * layout.dbu:g} nm would keep the unit"
        )
        layout.dbu /= finer
        layout.transform(db.ICplxTrans(finer))
    for index in layout.layer_indexes():
        if (info := layout.get_info(index)).layer < 0:  # neither format has a layer with a name alone
            taken = {one.layer for one in layout.layer_infos()}
            layout.set_info(index, db.LayerInfo(min(set(range(1, len(taken) + 2)) - taken), 0, info.name))
    _drop_note(layout)
    yield from conform(layout, _is_gdsii(output), output.max_vertices)
    if _is_gdsii(output):
        yield from lost_properties(layout)
        if odd := list(filter(re.compile("[^!-~]").search, map(_name_of, layout.each_cell()))):
            yield f"{len(odd):,} cell names, such as {odd[0]!r}, get a $ for each odd character: OASIS keeps them"


def _drop_note(layout: db.Layout) -> None:
    """The layout may be a mask itself, with a note in any of its forms."""
    layout.delete_property(NOTE_NAME)
    if layout.has_cell(NOTE_CELL.decode()):
        layout.delete_cell(layout.cell(NOTE_CELL.decode()).cell_index())
    for shapes in (cell.shapes(index) for cell in layout.top_cells() for index in layout.layer_indexes()):
        texts = [(one.text, one.prop_id) for one in shapes.each(db.Shapes.STexts)]
        if len(others := [(text, own) for text, own in texts if not (own and _is_note(text))]) < len(texts):
            shapes.clear(db.Shapes.STexts)  # a layout that keeps its arrays cannot lose one shape
            for text, own in others:
                shapes.insert(text, own)


def _is_note(text: db.Text) -> bool:
    with suppress(RuntimeError, UnicodeError):  # as for a text that is not UTF-8
        return text.string == NOTE_NAME
    return False


def _written(layout: db.Layout, output: OutputFormat) -> bytes:
    options = db.SaveLayoutOptions()
    options.format, options.gds2_max_vertex_count = output.format.KLAYOUT_NAME, output.max_vertices + 1
    options.write_context_info = options.gds2_write_timestamps = options.oasis_strict_mode = False
    options.gds2_libname, options.oasis_substitution_char = (
        (layout.meta_info_value("libname") or "LIB").partition(f" {MARK.decode()}")[0],
        "",
    )
    return layout.write_bytes(options)


def _is_gdsii(output: OutputFormat) -> bool:
    return isinstance(output.format, Gdsii)


def _name_of(cell: db.Cell) -> str:
    try:
        return cell.name
    except RuntimeError:
        return "one that is not UTF-8"
