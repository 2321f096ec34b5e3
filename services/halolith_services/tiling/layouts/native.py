"""Reading a file with KLayout's own readers."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import klayout.db as db

from halolith.errors import InputError
from halolith_services.tiling.layouts.oddities import readable_names, refuse_loops, rounded_paths, undefined_cells

_LAST_RECORD, _ENDLIB = 0x3B, 0x04  # of the kinds that GDSII defines
_DIALECTS = dict.fromkeys((0x56, 0x58), "the file is in Raith's dialect of GDSII, with curved or moving-stage elements")
_ANY_DIALECT = "the file is in some vendor's dialect of GDSII, with records of the kind {kind:#x}"
_EXPORT = ": in the program that wrote it, convert all elements to polygons, and export plain GDSII"


@dataclass(frozen=True)
class Cells:
    """The cells of a file, and what was odd about them."""

    layout: db.Layout
    warnings: list[str] = field(default_factory=list)
    raw_names: dict[str, bytes] = field(default_factory=dict)
    """The bytes of each cell name that is not UTF-8 in the file, keyed by the cell's name in `layout`."""


def read_natively(path: Path, whole: bool, remarking: bool = False) -> Cells:
    """A GDSII, OASIS or CIF file. With `whole`, the layout keeps its texts, properties, paths and names as they are.

    If it is `remarking`, KLayout prints its warnings on stdout.
    """
    options = db.LoadLayoutOptions()
    options.text_enabled = options.properties_enabled = whole
    options.cif_dbu, options.warn_level = 1e-4, int(remarking)
    layout = db.Layout(False)  # not editable, so arrays stay arrays
    try:
        layout.read(str(path), options)
    except (RuntimeError, UnicodeError) as error:
        if "topological_sort" in str(error):
            layout.start_changes()  # or it would try to sort them again
            with suppress(RuntimeError):
                refuse_loops({cell.name: [one.cell.name for one in cell.each_inst()] for cell in layout.each_cell()})
        if "Invalid record" in str(error) and (kind := _foreign_record(path)) is not None:
            raise InputError(_DIALECTS.get(kind, _ANY_DIALECT).format(kind=kind) + _EXPORT, "layout") from None
        raise _explained(str(error)) from None
    if whole:
        return Cells(layout)
    raw_names = readable_names(layout)
    return Cells(layout, [*undefined_cells(layout), *rounded_paths(layout)], raw_names)


def _foreign_record(path: Path) -> int | None:
    """The first kind of record that GDSII does not define, in a file whose records are whole up to its end."""
    foreign = None
    with path.open("rb") as file:
        while len(head := file.read(4)) == 4 and (size := int.from_bytes(head[:2])) >= 4:
            if head[2] == _ENDLIB:
                return foreign
            foreign = head[2] if foreign is None and head[2] > _LAST_RECORD else foreign
            file.seek(size - 4, 1)
    return None


def _explained(error: str) -> Exception:
    cause = f"the layout file is damaged or cut short: {re.sub(r',? in file:.*| in Layout[.]read', '', error)}"
    if "bad_alloc" in error:
        return MemoryError()
    if "topological_sort" in error:
        cause = "a cell holds itself, directly or through others: break the loop"
    if twice := re.search("A cell with name (.*) already exists", error):
        cause = f"the file defines the cell {twice[1]} twice, as when two libraries are merged: rename or remove one"
    return InputError(cause, "layout")
