"""Halolith: a layout goes in, and a mask that prints it comes out.

    import halolith

    halolith.optimize("layout.gds", "mask.gds")

Arrays are `[y, x]` with y up: row 0 is the lowest.
"""

from halolith.aio import AsyncClient
from halolith.client import Client, evaluate, optimize
from halolith.credentials import Credentials
from halolith.errors import HalolithError, InputError
from halolith.metrology import Calibration, WindowAnalysis
from halolith.options import Layout, Options
from halolith.results import Evaluation, Result, Simulation
from halolith.verdict import Verdict
from halolith.wire import DEFAULT_MODEL

__all__ = [
    "DEFAULT_MODEL",
    "AsyncClient",
    "Calibration",
    "Client",
    "Credentials",
    "Evaluation",
    "HalolithError",
    "InputError",
    "Layout",
    "Options",
    "Result",
    "Simulation",
    "Verdict",
    "WindowAnalysis",
    "evaluate",
    "optimize",
]
