"""The input layout, with its mask added."""

from __future__ import annotations

import re
from collections.abc import Iterator
from fractions import Fraction

import klayout.db as db

from halolith.errors import require
from halolith_services.tiling.maskfile.formats import NOTE_NAME, Gdsii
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


def changes_on_keeping(layout: db.Layout, unit_nm: float, output: OutputFormat) -> Iterator[str]:
    """Warnings of what changes in a layout when it is written beside its mask."""
    if (finer := _refinement(layout, output)) > 1:
        yield (
            f"the layout's unit goes from {unit_nm:g} to {unit_nm / finer:g} nm, to hold the mask: "
            f"no shape moves, and a mask grid of {unit_nm:g} nm would keep the unit"
        )
    odd = [cell.name for cell in layout.each_cell() if re.search("[^!-~]", cell.name)]
    if odd and isinstance(output.format, Gdsii):
        yield f"{len(odd):,} cell names, such as {odd[0]!r}, get a $ for each odd character: OASIS keeps them"


def with_mask(layout: db.Layout, mask: bytes, cell: str, output: OutputFormat, note: bytes) -> bytes:
    """A file of the layout, which is changed, and the mask. No shape moves: the unit only gets finer if need be."""
    if (finer := _refinement(layout, output)) > 1:
        layout.dbu /= finer
        layout.transform(db.ICplxTrans(finer))
    for index in layout.layer_indexes():
        if (info := layout.get_info(index)).layer < 0:  # neither format has a layer with a name alone
            taken = {one.layer for one in layout.layer_infos()}
            layout.set_info(index, db.LayerInfo(min(set(range(1, len(taken) + 2)) - taken), 0, info.name))
    written = db.Layout()
    written.read_bytes(mask)
    layout.create_cell(cell).copy_tree(written.top_cell())

    options, gdsii = db.SaveLayoutOptions(), isinstance(output.format, Gdsii)
    options.format = output.format.KLAYOUT_NAME
    options.write_context_info = options.gds2_write_timestamps = options.oasis_strict_mode = False
    options.gds2_libname, options.oasis_substitution_char = layout.meta_info_value("libname") or "LIB", ""
    layout.delete_property(NOTE_NAME)
    if not gdsii:
        layout.set_property(NOTE_NAME, note.decode())
    data = layout.write_bytes(options)
    return data[: -len(output.format.tail())] + output.format.tail(note) if gdsii else data
