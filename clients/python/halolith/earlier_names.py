"""The names under which releases 0.1 and 0.2 had their modules, so that programs which import those still run."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_ROOMS = {
    "calls": ("embedded", "prints", "session"),
    "contract": ("channel", "credentials", "moves", "outline", "status", "wire"),
    "formats": ("cells", "gauge_columns", "gauges", "images", "node_files", "nodes", "sheets"),
    "outcomes": ("contours", "metrology", "results"),
    "verdicts": ("hotspots", "verdict"),
}
MOVED = {f"halolith.{name}": f"halolith.{room}.{name}" for room, names in _ROOMS.items() for name in names}
MOVED |= {"halolith.layout_calls": "halolith.calls.layouts", "halolith.process_calls": "halolith.calls.process"}


class EarlierNames(MetaPathFinder, Loader):
    """An import hook that gives a moved module, itself and no copy, to whoever asks for it by its earlier name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
