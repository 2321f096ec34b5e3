"""The columns and numbers of a sheet, and CSV that a spreadsheet can safely open."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from halolith.errors import InputError
from halolith.files import StrPath, atomic_write
from halolith.formats.tables import read_table

_NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_GROUPED = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234 or 1.234: thousands in one country, decimals in another
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TAKEN_AS_TEXT = re.compile(rf"(?i)^(?![^\W\d])|^(true|false)$|^({_MONTHS})[a-z]*[-/ ]?[0-9]")

ColumnOf = Callable[[str], tuple[str, int] | None]
"""Gives the column that a head stands for, and its rank. Of two heads for one column, the lower rank is taken."""


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]
    """By the column's own name, for the columns that are known."""
    surplus: bool
    """Whether something stands beyond the header's last column."""


@dataclass(frozen=True)
class Sheet:
    heads: dict[str, str]
    """Each known column, as the file names it."""
    rows: list[Row]
    decimal_mark: str | None
    """None where the numbers do not show which it is."""
    passed_over: list[str]
    """The heads of all other columns."""
    numeric: set[str]
    """The heads of all columns that hold any number."""
    is_unicode: bool
    """False if its code page had to be guessed, or some bytes could not be read."""

    def number(self, text: str) -> float:
        """Raises ValueError, with the cure."""
        text = re.sub(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))", "", text.replace("−", "-"))  # noqa: RUF001
        if self.decimal_mark is None and re.fullmatch(_GROUPED, text):
            raise ValueError(f"{text!r} may be thousands or decimals: write it with no separator, or with more digits")
        mark = self.decimal_mark or ("," if "," in text else ".")
        plain = re.sub(rf"(?<=[0-9])[{'.,'.replace(mark, '')}](?=[0-9]{{3}}(?![0-9]))", "", text).replace(mark, ".")
        if not re.fullmatch(_NUMBER, plain) or (mark == "," and "." in text and "," not in text and plain == text):
            raise ValueError(f"{text[:30]!r} is not a number{' with a decimal comma' * (mark == ',')}")
        if not math.isfinite(value := float(plain)):
            raise ValueError(f"{text[:30]!r} is too large")
        return value


def read_sheet(path: StrPath, column_of: ColumnOf, needed: Sequence[str], text: str) -> Sheet:
    """The known columns of a workbook, or of a table in text.

    The header is the first line that has all the `needed`. All columns but `text` hold numbers.
    """
    table = read_table(path, lambda heads: [name for name in needed if name not in _named(heads, column_of)])
    heads, names = [head.strip() for head in table.heads], _named(table.heads, column_of)
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        both = " and ".join([head for head, name in zip(heads, names, strict=True) if name == twice][:2])
        raise InputError(f"{path}, line {table.line}: two columns both give {twice}, {both}: remove or rename one")

    rows, numeric = [], set[str]()
    for line, cells in table.rows:
        known = {name: _cleaned(cell, name == text) for name, cell in zip(names, cells, strict=False) if name}
        repeated = _named(cells[: len(names)], column_of) == names
        if any(known.values()) and not repeated and not (cells[0].lstrip().startswith("#") and not any(cells[1:])):
            rows.append(Row(line, known, any(cell.strip() for cell in cells[len(heads) :])))
            numeric.update(head for head, cell in zip(heads, cells, strict=False) if cell.strip()[:1].isdigit())
    numbers = [cell for row in rows for name, cell in row.cells.items() if name != text]
    named = {name: head for name, head in zip(names, heads, strict=True) if name}
    others = [head for name, head in zip(names, heads, strict=True) if head and not name]
    return Sheet(named, rows, _decimal_mark(numbers, table.delimiter), others, numeric, table.is_unicode)


def write_sheet(path: StrPath, heads: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> None:
    """Text that a spreadsheet would run as a formula, or turn into a number or a date, gets an apostrophe first."""

    def cell(value: str | float | None) -> str:
        if isinstance(value, str):
            return f"'{value}" if value and _NOT_TAKEN_AS_TEXT.match(value) else value
        return "" if value is None else f"{value + 0:.10g}"

    csv.writer(text := io.StringIO()).writerows([heads, *([cell(value) for value in row] for row in rows)])
    with atomic_write(path) as file:  # Excel takes a file for UTF-8 only by its mark
        file.write(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))


def _named(heads: Sequence[str], column_of: ColumnOf) -> list[str | None]:
    ranked = [column_of(head) for head in heads]
    best = dict(sorted(filter(None, ranked), reverse=True))
    return [one[0] if one and best[one[0]] == one[1] else None for one in ranked]


def _cleaned(cell: str, is_text: bool) -> str:
    """Less the marks with which spreadsheets keep a cell as text."""
    unseen = "".join(char for char in cell if unicodedata.category(char) == "Cf" or char.isspace())
    cell = cell.strip(unseen)
    cell = re.sub(r'^="(.*)"$', r"\1", cell).removeprefix("'")
    return cell if is_text else unicodedata.normalize("NFKC", cell)


def _decimal_mark(numbers: Iterable[str], delimiter: str) -> str | None:
    """The mark that the plain numbers use. Where the delimiter is a comma, so that decimals seldom are, a point."""
    marks = [
        found[1]
        for number in numbers
        if not re.fullmatch(_GROUPED, number)
        and (found := re.fullmatch(r"[-+−]?[0-9 .,']*?([.,])[0-9]+(e.*)?", number, re.I))
        and number.count(found[1]) == 1
    ]
    return max(".,", key=marks.count) if marks else "." if delimiter == "," else None
