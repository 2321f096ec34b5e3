"""Reading GLP, the text layout format of the ICCAD-2013 contest."""

from __future__ import annotations

import math
import re

import klayout.db as db

from halolith.errors import InputError

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)|(?:#|//)[^\n]*", re.DOTALL)
_MICRONS = {"MICRON": 1.0, "MICRONS": 1.0, "UM": 1.0, "NM": 1e-3, "MM": 1e3}
_UNIT_UM = 1e-4


def looks_like_glp(text: str) -> bool:
    """Whether some line of the text begins with a GLP keyword."""
    return bool(re.search(r"^\s*(BEGIN|EQUIV|CELL|RECT|PGON)\b", text, re.MULTILINE | re.IGNORECASE))


def read_glp(text: str) -> db.Layout:
    """The layout that a GLP text describes, whose layers have names and no numbers.

    Every line is either understood or named in an error.
    """
    reader = _GlpReader()
    for number, line in enumerate(_COMMENT.sub(_blanked, text).split("\n"), start=1):
        if words := line.split():
            try:
                reader.take(words[0].upper(), words[1:])
            except ValueError as error:
                raise InputError(f"GLP line {number} ({' '.join(words)[:60]!r}): {error}", "layout") from None
    if not reader.ended:
        raise InputError("the GLP file has no ENDMSG at its end: it may have been cut short", "layout")
    return reader.layout


def _blanked(comment: re.Match[str]) -> str:
    """The white space that replaces a comment, with its line breaks kept so that line numbers stay right.

    An unclosed comment leaves its `/*`, to be reported on its line.
    """
    return " /*" if comment.group(1) == "" else " " + "\n" * comment.group().count("\n")


class _GlpReader:
    """Builds a layout from the lines of a GLP file, one at a time."""

    def __init__(self) -> None:
        self.layout = db.Layout()
        self.layout.dbu = _UNIT_UM
        self.ended = False
        self._cell: db.Cell | None = None
        self._scale = 1e-3 / _UNIT_UM

    def take(self, keyword: str, words: list[str]) -> None:
        """Apply one line to the layout. Raises ValueError if the line is wrong."""
        if "/*" in (keyword, *words):
            raise ValueError("this comment is never closed")
        match keyword:
            case "BEGIN" | "CNAME" | "LEVEL":
                pass
            case "EQUIV":
                self._set_scale(words)
            case "CELL":
                name = words[0] if words else "TOP"
                self._cell, self.ended = self.layout.cell(name) or self.layout.create_cell(name), False
            case "ENDMSG":
                self._cell, self.ended = None, True
            case "RECT" | "PGON":
                if self._cell is None:
                    raise ValueError("a shape must lie between CELL and ENDMSG")
                if len(words) < 2 or words[0].upper() != "N":
                    raise ValueError(f"write {keyword} N, then the layer, then the coordinates")
                shape = (self._rectangle if keyword == "RECT" else self._polygon)(list(map(_number, words[2:])))
                self._cell.shapes(self.layout.layer(words[1])).insert(shape)
            case _:
                raise ValueError("expected BEGIN, EQUIV, CNAME, LEVEL, CELL, RECT, PGON or ENDMSG")

    def _set_scale(self, words: list[str]) -> None:
        if len(words) < 3 or words[2].upper() not in _MICRONS:
            raise ValueError("write the scale like EQUIV 1 1000 MICRON, for 1000 units to the micron")
        length, units = _number(words[0]), _number(words[1])
        if min(length, units) <= 0:
            raise ValueError("the scale must be positive")
        if "".join(words[3:]).upper() not in ("", "+X,+Y"):
            raise ValueError("only the axes +X,+Y are supported")
        self._scale = length * _MICRONS[words[2].upper()] / units / _UNIT_UM

    def _rectangle(self, values: list[float]) -> db.Polygon:
        if len(values) != 4 or min(values[2:]) <= 0:
            raise ValueError("a RECT takes x, y, and a positive width and height")
        x, y, width, height = values
        return db.Polygon(db.Box(self._point(x, y), self._point(x + width, y + height)))

    def _polygon(self, values: list[float]) -> db.Polygon:
        if len(values) < 6 or len(values) % 2:
            raise ValueError("a PGON takes three or more x y pairs")
        return db.Polygon([self._point(x, y) for x, y in zip(values[::2], values[1::2], strict=True)])

    def _point(self, x: float, y: float) -> db.Point:
        if not max(abs(x), abs(y)) * self._scale < 1 << 30:
            raise ValueError("a coordinate lies more than 100 mm from the origin")
        return db.Point(round(x * self._scale), round(y * self._scale))


def _number(word: str) -> float:
    value = float(word) if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", word) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"{word[:20]!r} is not a number")
    return value
