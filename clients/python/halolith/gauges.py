"""Sheets of cut lines and the widths measured on them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import product

from halolith.errors import InputError, require
from halolith.files import StrPath
from halolith.sheets import Row, Sheet, read_sheet, write_sheet
from halolith.v1.analysis_pb2 import Gauge

_ENDS = ("x1_nm", "y1_nm", "x2_nm", "y2_nm")
_LENGTHS = {
    **{end: (end[:2],) for end in _ENDS},
    "drawn_nm": ("drawn", "target", "design", "drawncd", "targetcd"),
    "measured_nm": ("measured", "cd", "width", "measuredcd", "measuredwidth", "wafercd", "wafer"),
    "defocus_nm": ("defocus", "focus"),
}
_COLUMNS = {
    **{stem + unit: name for name, stems in _LENGTHS.items() for stem, unit in product(stems, ("", "nm", "um"))},
    **dict.fromkeys(("name", "gauge", "gaugename", "id"), "name"),
    "dose": "dose",
    "weight": "weight",
}
_HEADS = ("name", *_ENDS, "drawn_nm", "measured_nm", "dose", "defocus_nm", "weight")
_NOT_MEASURED = {"", "-", "–", "na", "n/a", "#n/a", "nan", "null", "none"}
_DOSES = (0.2, 5)
_ROWS_NAMED = 10


def read_gauges(path: StrPath) -> list[Gauge]:
    """Any row that cannot be read is an error, which names it. Columns that are not known are passed over."""
    sheet, gauges, faults = read_sheet(path, _COLUMNS, _ENDS, text="name"), [], []
    for row in sheet.rows:
        try:
            gauges.append(_gauge(sheet, row))
        except ValueError as error:
            named = f" ({row.cells['name'][:40]})" if row.cells.get("name") else ""
            faults.append(f"line {row.line}{named}: {error}")
    if faults:
        more = [f"and {len(faults) - _ROWS_NAMED} more"] * (len(faults) > _ROWS_NAMED)
        raise InputError("\n  ".join([f"{path} has rows to mend or remove:", *faults[:_ROWS_NAMED], *more]), "gauges")
    require(gauges, "gauges", f"{path} has no rows below its header")
    return gauges


def write_gauges(path: StrPath, gauges: Iterable[Gauge]) -> None:
    def cell(gauge: Gauge, name: str) -> str | float | None:
        unset = Gauge.DESCRIPTOR.fields_by_name[name].has_presence and not gauge.HasField(name)  # type: ignore[arg-type]
        return None if unset else getattr(gauge, name)

    write_sheet(path, _HEADS, ([cell(gauge, name) for name in _HEADS] for gauge in gauges))


def _gauge(sheet: Sheet, row: Row) -> Gauge:
    if row.surplus:
        raise ValueError("it has more cells than the header: put quotes round any that holds the delimiter")
    if len(row.cells) < len(sheet.heads) and "measured_nm" not in row.cells and "measured_nm" in sheet.heads:
        raise ValueError("it ends before the measured width: the file may have been cut short")
    values: dict[str, float] = {}
    for name, text in row.cells.items():
        if name in _ENDS or (name != "name" and text.lower() not in _NOT_MEASURED):
            try:
                values[name] = _length_nm(sheet, name, text) if name in _LENGTHS else sheet.number(text)
            except ValueError as error:
                raise ValueError(f"{sheet.heads[name]} {error if text else 'is empty'}") from None
    if missing := [sheet.heads[name] for name in _ENDS if name not in values]:
        raise ValueError(f"it has no {missing[0]}")
    if (values["x1_nm"], values["y1_nm"]) == (values["x2_nm"], values["y2_nm"]):
        raise ValueError("its two ends are the same point")
    if name := next((name for name in ("drawn_nm", "measured_nm") if values.get(name, 1) <= 0), ""):
        raise ValueError(f"{sheet.heads[name]} must be above 0: leave it empty where nothing printed")
    if not _DOSES[0] <= values.get("dose", 1) <= _DOSES[1]:
        raise ValueError(f"the dose is {values['dose']:g}: give it as a factor on the nominal dose, such as 1.05")
    if values.get("weight", 1) < 0:
        raise ValueError("the weight must be 0 or more")
    return Gauge(name=row.cells.get("name") or f"line {row.line}", **values)


def _length_nm(sheet: Sheet, name: str, text: str) -> float:
    """A unit in the cell counts before one in the head, and with neither it is nm."""
    own = re.search(r"(?i)\s*([nuµμ])m$", text)
    unit = own or re.search(r"(?i)([nuµμ])m\W*$", sheet.heads[name])
    value = sheet.number(text[: own.start()] if own else text)
    return round(1000 * value, 6) if unit and unit[1].lower() != "n" else value
