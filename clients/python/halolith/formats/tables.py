"""The rows of a file as spreadsheets and instruments save it: as a workbook, or as text with any separator."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from halolith.errors import InputError
from halolith.files import StrPath, decode_text, read_bytes

SPACES = " "
"""Stands for any run of white space."""

_DELIMITERS = (",", ";", "\t", "|", SPACES)
_HEADER_WITHIN_LINES = 200
_MOST_ROWS, _MOST_COLUMNS = 1_000_000, 500

Lacking = Callable[[Sequence[str]], list[str]]
"""Gives the columns that a row lacks for a header."""


@dataclass(frozen=True)
class Table:
    """A header, and the rows below it with their line numbers."""

    line: int
    heads: list[str]
    rows: Iterator[tuple[int, list[str]]]
    delimiter: str
    """Empty for a workbook."""
    is_unicode: bool = True
    """False if its code page had to be guessed, or some bytes could not be read."""


def read_table(path: StrPath, lacking: Lacking) -> Table:
    """The table under the first row of a file that lacks nothing for a header."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a locked workbook: save it as .xlsx with no password, or as CSV")
    if data.startswith(b"PK\3\4"):
        return _of_workbook(path, data, lacking)
    content = decode_text(data)
    is_unicode = "\ufffd" not in content
    if b"\0" not in data and content.replace("\ufffd", "").isascii():  # any other letter shows that it is UTF-8
        content = decode_text(data.decode("cp1252", errors="replace").encode())
    lines = content.replace("\0", "").split("\n")
    tried = [
        (line, delimiter, heads)
        for line, text in enumerate(lines[:_HEADER_WITHIN_LINES], start=1)
        for delimiter in _DELIMITERS
        for heads in _heads_in(text[:20_000], delimiter)
    ]
    line, delimiter, heads = tried[_header_among(path, [(line, heads) for line, _, heads in tried], lacking)]
    rest = lines[line:]
    rows = (
        _spaced(path, rest, len(heads), line + 1) if delimiter == SPACES else _records(path, rest, delimiter, line + 1)
    )
    return Table(line, heads, rows, delimiter, is_unicode)


def _header_among(path: StrPath, rows: Sequence[tuple[int, list[str]]], lacking: Lacking) -> int:
    fewest, nearest = lacking([]), 0
    for index, (line, cells) in enumerate(rows):
        if not (missing := lacking(cells)):
            return index
        if len(missing) < len(fewest):
            fewest, nearest = missing, line
    where = f"{path}, line {nearest}: the header lacks" if nearest else f"{path} has no header line with"
    raise InputError(f"{where} {', '.join(fewest)}: `halolith gauges` writes a sheet to start from")


def _heads_in(line: str, delimiter: str) -> list[list[str]]:
    """The ways in which a line may be parted. Between columns that are lined up, a head may have single spaces."""
    if delimiter != SPACES:
        return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    line = line.strip().lstrip("#%").strip()
    return [re.split(r"\s{2,}|\t", line), _words(re.sub(r"\s+(?=[(\[])", "", line))]


def _words(line: str) -> list[str]:
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]


def _spaced(path: StrPath, lines: Sequence[str], count: int, first_line: int) -> Iterator[tuple[int, list[str]]]:
    for line, text in enumerate(map(str.strip, lines), start=first_line):
        if text.startswith("#") or not text.strip("-=_+ \t"):
            continue
        if not (fitting := [cells for cells in (_words(text), re.split(r"\s{2,}|\t", text)) if len(cells) == count]):
            raise InputError(
                f"{path}, line {line}: it has {len(_words(text))} cells under {count} heads: "
                "between spaces, write - for an empty cell, and put quotes round one that has a space"
            )
        yield line, fitting[0]


def _records(path: StrPath, lines: Sequence[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if sum(cell.count(delimiter) for cell in cells if "\n" in cell) > 3:
                raise csv.Error("a quotation mark is never closed")
            if cells:
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _of_workbook(path: StrPath, data: bytes, lacking: Lacking) -> Table:
    """The table of the one sheet that shows, and has a header."""
    sheets = _sheets(path, data)
    tops = {name: list(enumerate(rows[:_HEADER_WITHIN_LINES], start=1)) for name, rows in sheets.items()}
    headed = [name for name, top in tops.items() if not all(lacking(cells) for _, cells in top)]
    if len(headed) > 1:
        raise InputError(
            f"{path} has a table on each of the sheets {', '.join(headed)}: hide all but one, or join them"
        )
    top = tops[headed[0]] if headed else [row for top in tops.values() for row in top]
    line, heads = top[_header_among(path, top, lacking)]
    rows = (
        (at, cells + [""] * (len(heads) - len(cells))) for at, cells in enumerate(sheets[headed[0]][line:], line + 1)
    )
    return Table(line, heads, rows, "")


def _sheets(path: StrPath, data: bytes) -> dict[str, list[list[str]]]:
    """The cells of each sheet that is not hidden. A formula gives the value that was saved with it, or else itself."""
    import openpyxl

    def cells(data_only: bool) -> dict[str, list[tuple[object, ...]]]:
        found = dict[str, list[tuple[object, ...]]]()
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only).worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # some programs state them wrongly
                found[sheet.title] = [row[:_MOST_COLUMNS] for row in islice(sheet.values, _MOST_ROWS)]
        return found

    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = cells(data_only=True), cells(data_only=False)
    except Exception as error:  # its parsers raise many kinds
        raise InputError(f"{path} cannot be read as a workbook ({str(error)[:100]}): save it as .xlsx or CSV") from None
    is_computed = b"xl/calcChain.xml" in data  # then a formula with no value has given an empty text
    return {
        name: [
            [_as_text(own if value is None and not is_computed else value) for value, own in zip(*row, strict=False)]
            for row in zip(rows, formulas[name], strict=False)
        ]
        for name, rows in values.items()
    }


def _as_text(value: object) -> str:
    """A number with three decimals gets a fourth, so that it cannot be taken for thousands."""
    if isinstance(value, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", f"{value:.15g}")
    return "" if value is None else str(value)
