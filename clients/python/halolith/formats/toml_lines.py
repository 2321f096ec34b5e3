"""Finding the line of a key in a TOML file, which `tomllib` does not tell."""

from __future__ import annotations

import re
from collections import Counter

_PART = r"""\s*(?:"[^"]*"|'[^']*'|[\w-]+)\s*"""
_KEY = rf"{_PART}(?:\.{_PART})*"


class Lines:
    """The lines of a TOML text's tables and keys. A table of an array has its index, as text, in its path."""

    def __init__(self, text: str) -> None:
        self._lines, table, arrays = dict[tuple[str, ...], int](), tuple[str, ...](), Counter[tuple[str, ...]]()
        for number, line in enumerate(text.split("\n"), start=1):
            if head := re.fullmatch(rf"\s*\[(\[?)({_KEY})]]?\s*(#.*)?", line):
                path = table = _parts(head[2])
                if head[1]:
                    arrays[path] += 1
                    path = table = (*path, str(arrays[path] - 1))
            elif key := re.match(rf"({_KEY})=", line):
                path = table + _parts(key[1])
            else:
                continue
            for length in range(1, len(path) + 1):
                self._lines.setdefault(path[:length], number)

    def of(self, *path: str) -> int:
        """The line of a key, or else of the nearest table that holds it."""
        return next((self._lines[path[:end]] for end in range(len(path), 0, -1) if path[:end] in self._lines), 1)


def _parts(key: str) -> tuple[str, ...]:
    return tuple(one.strip().strip("\"'") for one in re.findall(_PART, key))
