"""Running a function in a process of its own, where a crash, a hang or a flood of memory costs only that call.

On Linux that process is forked, and the kernel holds it to its limits. Windows cannot fork, and macOS cannot once its
libraries are loaded, nor limit memory. There each call starts Python, and the caller watches what it uses.
"""

from __future__ import annotations

import os
import socket
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

from halolith_services.runtime.isolation import spawning
from halolith_services.runtime.isolation.calls import Allow, Isolated, KilledError

__all__ = ["Allow", "Isolated", "KilledError", "isolated", "serve"]


@cache
def isolated(module: str) -> Isolated:
    """The one `Isolated` of a module, in the way that this system has."""
    if sys.platform == "linux" and hasattr(os, "fork") and hasattr(socket, "send_fds"):
        from halolith_services.runtime.isolation.forking import Forking

        return Forking(module)
    return spawning.Spawning(module)


def serve(function: Callable[[Any, Allow], object]) -> NoReturn:
    """Answer the calls of the `Isolated` that started this process. The function gets an argument, and an `Allow`."""
    if sys.platform == "linux" and sys.argv[1:] == ["forking"]:
        from halolith_services.runtime.isolation import forking

        forking.serve(function)
    spawning.serve(function)
