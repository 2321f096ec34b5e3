"""Other libraries' cells, in memory. None of them is imported: whoever has such a cell has imported it already."""

from __future__ import annotations

import sys
import tempfile
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

from halolith.errors import require

_ANY_DATE = datetime(2000, 1, 1)  # so that equal cells give equal bytes, and a second run finds its work done
_GDSTK_PRECISION_M = 1e-10
_GDSII_VERTICES = 8000


class _Named(Protocol):
    @property
    def name(self) -> str: ...


class _KLayoutLayout(Protocol):
    def top_cells(self) -> Any: ...


Cell = _Named | _KLayoutLayout
"""A `Cell` or `Layout` of KLayout, a `Cell` or `Library` of gdstk, or a `Component` of gdsfactory."""


def is_cell(source: object) -> bool:
    return not _libraries(_unwrapped(source)).isdisjoint(("klayout", "pya", "gdstk"))


def cell_file(source: object) -> bytes:
    """A layout file of the cell and all that it places. A lone gdstk cell has no unit, and is taken to be in µm."""
    cell = _unwrapped(source)
    kinds = {kind.__name__ for kind in type(cell).__mro__}
    require(kinds & {"Cell", "Layout", "Library"}, "layout", f"put this {type(cell).__name__} in a cell, and give that")
    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
        if "gdstk" not in _libraries(cell):
            cell.write(str(path := Path(folder, "cell.oas")))
            return path.read_bytes()
        library = cell
        if "Cell" in kinds:
            library = sys.modules["gdstk"].Library(precision=_GDSTK_PRECISION_M)
            library.add(cell, *sorted(cell.dependencies(True), key=lambda one: one.name))
        library.write_gds(path := Path(folder, "cell.gds"), _GDSII_VERTICES, _ANY_DATE)
        return path.read_bytes()


def _unwrapped(source: object) -> Any:
    """A gdsfactory component holds a KLayout cell."""
    return getattr(source, "kdb_cell", source)


def _libraries(source: object) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
