"""Sheets of cut lines and the widths measured on them."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby

from halolith.errors import InputError, require
from halolith.files import StrPath
from halolith.formats.gauge_columns import (
    DOSES,
    ENDS,
    LENGTHS,
    Unit,
    column_of,
    dose_unit,
    length_unit,
    looks_like_a_condition,
    looks_like_a_width,
    says_measured,
    split_unit,
    unit_in,
)
from halolith.formats.sheets import Row, read_sheet, write_sheet
from halolith.v1.analysis_pb2 import Gauge

log = logging.getLogger(__name__)

_HEADS = ("name", *ENDS, "drawn_nm", "measured_nm", "dose", "defocus_nm", "weight")
_NOT_MEASURED = {"", "-", "–", "na", "n/a", "#n/a", "nan", "null", "none"}
_MEANINGS = {"drawn_nm": "the drawn width", "measured_nm": "the measured width", "defocus_nm": "the defocus"}
_MEANINGS |= {"dose": "the dose", "weight": "the weight", "name": "the name"} | dict.fromkeys(ENDS, "the ends")
_SUMMARIES = ("total", "sum", "mean", "average")
_ROWS_NAMED = 10


@dataclass(frozen=True)
class GaugeSheet:
    """The gauges of a sheet, and how they were read."""

    gauges: list[Gauge]
    columns: str
    """A sentence that says which columns were taken, and in which units."""
    warnings: list[str]


def read_gauges(path: StrPath, nominal_dose: float | None = None) -> list[Gauge]:
    """The gauges of `read_gauge_sheet`. How they were read is logged."""
    sheet = read_gauge_sheet(path, nominal_dose)
    log.info("%s", sheet.columns)
    for warning in sheet.warnings:
        log.warning("%s", warning)
    return sheet.gauges


def read_gauge_sheet(path: StrPath, nominal_dose: float | None = None) -> GaugeSheet:
    """Read a sheet. Any row that cannot be read is an error, which names it.

    Doses that are no factors are divided by `nominal_dose`, which is in the sheet's own unit.
    """
    require(nominal_dose is None or 0 < nominal_dose < math.inf, "nominal_dose", "the nominal dose must be above 0")
    reader, gauges, faults = _SheetReader(path, nominal_dose), [], []
    for row in reader.sheet.rows:
        try:
            gauges.append(reader.gauge(row))
        except ValueError as error:
            named = f" ({row.cells['name'][:40]})" if row.cells.get("name") else ""
            faults.append(f"line {row.line}{named}: {error}")
    if faults:
        more = [f"and {len(faults) - _ROWS_NAMED} more"] * (len(faults) > _ROWS_NAMED)
        raise InputError("\n  ".join([f"{path} has rows to mend or remove:", *faults[:_ROWS_NAMED], *more]), "gauges")
    require(gauges, "gauges", f"{path} has no rows below its header")
    return GaugeSheet(gauges, reader.columns(), [f"{path}: {one}" for one in reader.warnings(gauges)])


def write_gauges(path: StrPath, gauges: Iterable[Gauge]) -> None:
    """Write a sheet that `read_gauges` reads back."""

    def cell(gauge: Gauge, name: str) -> str | float | None:
        unset = Gauge.DESCRIPTOR.fields_by_name[name].has_presence and not gauge.HasField(name)  # type: ignore[arg-type]
        return None if unset else getattr(gauge, name)

    write_sheet(path, _HEADS, ([cell(gauge, name) for name in _HEADS] for gauge in gauges))


class _SheetReader:
    """Turns the rows of one sheet into gauges. A unit in a cell counts before one in a row of units, or in the head."""

    def __init__(self, path: StrPath, nominal_dose: float | None) -> None:
        sheet = read_sheet(path, column_of, ENDS, text="name")
        stated = {name: unit_in(head) for name, head in sheet.heads.items()}
        if sheet.rows and (units := _row_of_units(sheet.rows[0])) is not None:
            stated, sheet = stated | units, replace(sheet, rows=sheet.rows[1:])
        if not says_measured(taken := sheet.heads.get("measured_nm", "measured")):
            rivals = [head for head in sheet.passed_over if head in sheet.numeric and looks_like_a_width(head)]
            doubt = (
                f"{path}: {' or '.join([taken, *rivals])} could be the measured width: name the right one measured_nm"
            )
            require(not rivals, "gauges", doubt)
        self._summary = sheet.rows[-1].cells.get("name", "") if sheet.rows else ""
        if self._summary.lower().rstrip(":") in _SUMMARIES:
            sheet = replace(sheet, rows=sheet.rows[:-1])
        self.sheet, self._nominal_dose, self._units = sheet, nominal_dose, dict[str, Unit]()
        for name, head in list(sheet.heads.items()):
            cells = [split_unit(row.cells.get(name, "")) for row in sheet.rows] * (name != "name")
            numbers, own = list(self._numbers(text for text, _ in cells)), {unit for _, unit in cells}
            if not numbers and (column_of(head) or ("", 0))[1]:  # an Exposure may well be the name of a field
                sheet.passed_over.append(sheet.heads.pop(name))
                continue
            try:
                self._units[name] = self._unit(
                    name, own.pop() if len(own - {""}) == len(own) == 1 else stated[name], numbers
                )
            except ValueError as error:
                raise InputError(f"{path}: the column {head} {error}", "gauges") from None

    def gauge(self, row: Row) -> Gauge:
        """Raises ValueError, with the cure."""
        heads = self.sheet.heads
        if row.surplus:
            raise ValueError("it has more cells than the header: put quotes round any that holds the delimiter")
        if "measured_nm" not in row.cells and "measured_nm" in heads:
            raise ValueError("it ends before the measured width: the file may have been cut short")
        values: dict[str, float] = {}
        for name, text in row.cells.items():
            if name in ENDS or (name != "name" and name in heads and text.lower() not in _NOT_MEASURED):
                try:
                    values[name] = self._value(name, text)
                except ValueError as error:
                    raise ValueError(f"{heads[name]} {error if text else 'is empty'}") from None
        if missing := [heads[name] for name in ENDS if name not in values]:
            raise ValueError(f"it has no {missing[0]}")
        if (values["x1_nm"], values["y1_nm"]) == (values["x2_nm"], values["y2_nm"]):
            raise ValueError("its two ends are the same point")
        if name := next((name for name in ("drawn_nm", "measured_nm") if values.get(name, 1) <= 0), ""):
            raise ValueError(f"{heads[name]} must be above 0: leave it empty where nothing printed")
        if not DOSES[0] <= values.get("dose", 1) <= DOSES[1]:
            cure = "check --nominal-dose" if self._nominal_dose else "give it as a factor on the nominal, such as 1.05"
            raise ValueError(f"the dose is {values['dose']:g} times the nominal: {cure}")
        if values.get("weight", 1) < 0:
            raise ValueError("the weight must be 0 or more")
        return Gauge(name=row.cells.get("name") or f"line {row.line}", **values)

    def columns(self) -> str:
        """Which columns were taken, and in which units."""
        heads, taken = self.sheet.heads, []
        for (meaning, unit), names in groupby(heads, lambda name: (_MEANINGS[name], self._units[name].name)):
            taken.append(f"{', '.join(map(heads.__getitem__, names))} as {meaning}{f' ({unit})' * bool(unit)}")
        lacking = [f"no {_MEANINGS[name][4:]}" for name in ("dose", "defocus_nm") if name not in heads]
        others = [f"passed over {', '.join(self.sheet.passed_over[:_ROWS_NAMED])}"] * bool(self.sheet.passed_over)
        return "took " + "; ".join(taken + lacking + others)

    def warnings(self, gauges: list[Gauge]) -> Iterator[str]:
        """What may have been misread."""
        for head in filter(looks_like_a_condition, self.sheet.passed_over):
            yield f"the column {head} looks like a dose or a focus, and is not used: to use it, name it dose or focus"
        if self._summary.lower().rstrip(":") in _SUMMARIES:
            yield f"the last row, {self._summary}, is taken for a summary and left out"
        if "judging" in self._units.get("defocus_nm", Unit("")).name:
            yield f"the column {self.sheet.heads['defocus_nm']} states no unit, and is so small that it is taken as µm"
        if self._nominal_dose and "over a nominal" not in self._units.get("dose", Unit("")).name:
            yield "no column holds doses to divide by --nominal-dose"
        if not self.sheet.is_unicode and (name := next((one.name for one in gauges if not one.name.isascii()), "")):
            yield f"it is not in UTF-8, so names such as {name[:40]!r} may be garbled: if so, save it as UTF-8"

    def _numbers(self, texts: Iterable[str]) -> Iterator[float]:
        for text in texts:
            with suppress(ValueError):
                yield self.sheet.number(text)

    def _unit(self, name: str, stated: str, numbers: list[float]) -> Unit:
        if name == "dose":
            return dose_unit(self.sheet.heads[name], stated, numbers, self._nominal_dose)
        return length_unit(name, stated, numbers) if name in LENGTHS else Unit("")

    def _value(self, name: str, text: str) -> float:
        plain, own = split_unit(text) if name != "weight" else (text, "")
        unit = length_unit(name, own, []) if own and name in LENGTHS else self._units[name]
        value = self.sheet.number(plain)
        return value if unit.factor == 1 else round(value * unit.factor + unit.offset, 6)


def _row_of_units(row: Row) -> dict[str, str] | None:
    """The unit of each column that has one, if this is a row of units, which has no number."""
    cells = {name: split_unit(text) for name, text in row.cells.items() if name != "name"}
    numbers = any(char.isdigit() for rest, _ in cells.values() for char in rest)
    units = {name: unit for name, (_, unit) in cells.items() if unit}
    return None if numbers or not (units or row.cells.get("x1_nm") in ("-", "–")) else units
