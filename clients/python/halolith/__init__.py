"""Halolith: a layout goes in, and a mask that prints it comes out.

    import halolith

    halolith.optimize("layout.gds", "mask.gds")

Arrays are `[y, x]` with y up: row 0 is the lowest.
"""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from halolith.earlier_names import MOVED, EarlierNames

if TYPE_CHECKING:
    from halolith.aio import AsyncClient
    from halolith.calls.prints import Print
    from halolith.client import Client, evaluate, optimize, tapeout
    from halolith.contract.credentials import Credentials
    from halolith.contract.wire import DEFAULT_MODEL
    from halolith.errors import HalolithError, InputError
    from halolith.options import Layout, Options
    from halolith.options.deck import Deck
    from halolith.outcomes.colours import Decomposition
    from halolith.outcomes.contours import Contours
    from halolith.outcomes.metrology import Calibration, WindowAnalysis
    from halolith.outcomes.results import Evaluation, Result, Simulation
    from halolith.outcomes.sets import MaskSet
    from halolith.outcomes.sources import SourceOptimisation
    from halolith.simulator import Simulator
    from halolith.verdicts.verdict import Verdict

_HOMES = (
    *("aio", "client", "errors", "calls.prints", "contract.wire", "verdicts.verdict"),
    *(
        "outcomes.colours",
        "outcomes.contours",
        "outcomes.metrology",
        "outcomes.results",
        "outcomes.sources",
        "simulator",
    ),
)
sys.meta_path.append(EarlierNames())

__all__ = [
    "DEFAULT_MODEL",
    "AsyncClient",
    "Calibration",
    "Client",
    "Contours",
    "Credentials",
    "Deck",
    "Decomposition",
    "Evaluation",
    "HalolithError",
    "InputError",
    "Layout",
    "MaskSet",
    "Options",
    "Print",
    "Result",
    "Simulation",
    "Simulator",
    "SourceOptimisation",
    "Verdict",
    "WindowAnalysis",
    "evaluate",
    "optimize",
    "tapeout",
]


def __getattr__(name: str) -> Any:
    """The SDK loads when it is first used, so that a process which needs only its errors starts without gRPC."""
    if f"halolith.{name}" in MOVED:
        return import_module(f"halolith.{name}")
    if not name.startswith("_"):
        found = {key: value for home in _HOMES for key, value in vars(import_module(f"halolith.{home}")).items()}
        globals().update({key: found[key] for key in __all__ if key in found})
    if name not in globals():
        raise AttributeError(f"module 'halolith' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
