"""What this machine gives the process. A container's limits count."""

from __future__ import annotations

import ctypes
import math
import os
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

from halolith.version import __version__

_M_ARENA_MAX = -8  # from malloc.h


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _cgroup_numbers("cpu.max")
    return min(cores, math.ceil(quota[0] / quota[1])) if len(quota) == 2 else cores


def usable_memory_bytes() -> int:
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_numbers("memory.max")])


@cache
def versions(service: str, *libraries: str) -> dict[str, str]:
    """Of Halolith and of `libraries`, found without importing them."""
    return {f"halolith ({service})": __version__} | {f"{name} ({service})": version(name) for name in libraries}


def _cgroup_numbers(name: str) -> list[int]:
    """Empty where there is no such limit."""
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []


def share_heaps() -> None:
    """glibc gives each thread a heap, which keeps its peak for ever. With many threads, that is half as much again."""
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, max(usable_cores() // 2, 1))
