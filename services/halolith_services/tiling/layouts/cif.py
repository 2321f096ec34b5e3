"""Reading CIF. KLayout does that, but it aborts on a symbol that calls itself."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

import klayout.db as db

from halolith_services.tiling.layouts.native import read_natively
from halolith_services.tiling.layouts.oddities import refuse_loops

_COMMENT = r"\((?:[^()]|\([^()]*\))*\)"


def looks_like_cif(text: str) -> bool:
    """Whether the text, after any comments, begins with a symbol or a layer."""
    return bool(re.match(rf"\s*({_COMMENT}\s*(;\s*)?)*(DS\s*\d|L\s*\w+\s*;)", text))


def read_cif(text: str, scratch: Path) -> db.Layout:
    """The layout that a CIF text describes. It is written to the file `scratch` on the way."""
    names, calls, symbol = dict[int, str](), defaultdict[int, list[int]](list), -1
    for command in map(str.strip, re.sub(_COMMENT, " ", text).split(";")):
        if found := re.match(r"D\s*(?:F|S\s*(\d{1,9}))", command):
            symbol = int(found[1] or -1)
        elif found := re.match(r"C\s*(\d{1,9})", command):
            calls[symbol].append(int(found[1]))
        elif found := re.match(r"9\s+(\S+)", command):
            names[symbol] = f"{found[1]} (symbol {symbol})"

    def named(number: int) -> str:
        return names.get(number, f"C{number} (symbol {number})")

    refuse_loops({named(one): list(map(named, called)) for one, called in calls.items()})
    scratch.write_bytes(text.encode())
    return read_natively(scratch, whole=True, remarking=True).layout
