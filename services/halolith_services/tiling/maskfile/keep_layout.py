"""The input layout, with its mask added."""

from __future__ import annotations

import re
from fractions import Fraction

import klayout.db as db

from halolith.errors import require
from halolith_services.tiling.maskfile.formats import NOTE_NAME, Gdsii
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import MAX_UNITS


def refinement(layout: db.Layout, form: OutputFormat) -> int:
    """How many times finer the layout's unit must be for the mask's vertices to lie on it."""
    finer = (Fraction(form.format.unit_nm / layout.dbu / 1000).limit_denominator(10_000)).denominator
    box = sum((cell.bbox() for cell in layout.top_cells()), db.Box())
    reach = max(map(abs, (box.left, box.bottom, box.right, box.top))) * finer * max(form.scale.x, form.scale.y)
    require(
        reach < MAX_UNITS,
        "mask.grid_nm",
        f"the layout and its mask do not fit 32-bit coordinates in one unit: use a grid of {layout.dbu * 1000:g} nm",
    )
    most = max((max(info.layer, info.datatype) for info in layout.layer_infos()), default=0)
    require(
        most <= form.format.MAX_LAYER,
        "mask.keep_layout",
        f"{form.format.NAME} cannot hold the input's layer or datatype {most}: write OASIS",
    )
    return finer


def renamed_in_gdsii(layout: db.Layout) -> list[str]:
    """The cells whose names KLayout's writer changes."""
    return [cell.name for cell in layout.each_cell() if re.search("[^!-~]", cell.name)]


def with_mask(layout: db.Layout, mask: bytes, cell: str, form: OutputFormat, note: bytes) -> bytes:
    """`layout` is changed. No shape of it moves: its unit only gets finer, where the mask needs that."""
    if (finer := refinement(layout, form)) > 1:
        layout.dbu /= finer
        layout.transform(db.ICplxTrans(finer))
    for index in layout.layer_indexes():
        if (info := layout.get_info(index)).layer < 0:  # neither format has a layer with a name alone
            taken = {one.layer for one in layout.layer_infos()}
            layout.set_info(index, db.LayerInfo(min(set(range(1, len(taken) + 2)) - taken), 0, info.name))
    written = db.Layout()
    written.read_bytes(mask)
    layout.create_cell(cell).copy_tree(written.top_cell())

    options, gdsii = db.SaveLayoutOptions(), isinstance(form.format, Gdsii)
    options.format = form.format.KLAYOUT_NAME
    options.write_context_info = options.gds2_write_timestamps = options.oasis_strict_mode = False
    options.gds2_libname, options.oasis_substitution_char = layout.meta_info_value("libname") or "LIB", ""
    layout.delete_property(NOTE_NAME)
    if not gdsii:
        layout.set_property(NOTE_NAME, note.decode())
    data = layout.write_bytes(options)
    return data[: -len(form.format.tail())] + form.format.tail(note) if gdsii else data
