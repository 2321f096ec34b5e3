"""What the two ways of isolating a call share."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from halolith.errors import HalolithError
from halolith_services.runtime.processes import python_module

Allow = Callable[[float, int], None]
"""Within a call: ends it after so many more seconds of CPU time, and holds it to so many bytes of memory."""

WALL_OVER_CPU = 20
"""A call that waits, where it should compute, is ended after so many times its CPU time."""


class KilledError(Exception):
    """A call that ended with no answer. For a crash, `name` is the signal or the status that it ended with."""

    def __init__(self, cause: Literal["time", "memory", "crash"], name: str = "") -> None:
        self.cause, self.name = cause, name


class Isolated(ABC):
    """The function that a module gives to `serve` when it is run. Its argument and its result are JSON values."""

    def __init__(self, module: str, way: str) -> None:
        self._command = python_module(module, way)

    @abstractmethod
    def __call__(self, argument: object) -> Any:
        """The function's result. Raises `KilledError` if its process dies."""

    @abstractmethod
    def prepare(self) -> None:
        """Have a process made ready for the next call, without waiting for it."""

    def _cannot_start(self) -> HalolithError:
        return HalolithError(f"a process could not be started: try `{' '.join(self._command[:-1])}` to see why")


def lower_limit(name: Literal["RLIMIT_CORE", "RLIMIT_DATA"], value: int) -> None:
    """Set one of this process's limits, as far as it may. One that the system lacks or refuses is skipped."""
    if sys.platform != "win32":
        with suppress(ImportError, OSError, ValueError):
            import resource

            most = resource.getrlimit(limit := getattr(resource, name))[1]
            resource.setrlimit(limit, (value if most == resource.RLIM_INFINITY else min(value, most), most))
