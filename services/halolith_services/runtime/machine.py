"""What this machine gives the process. The limits of a container, or of a scheduler's job, count."""

from __future__ import annotations

import ctypes
import math
import os
import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

from halolith.version import __version__

_ROOT = Path("/")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [_numbers(group / "cpu.max") for group in _cgroups("")]
    quotas += [
        _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us") for group in _cgroups("cpu")
    ]
    return min([cores, *(math.ceil(one[0] / one[1]) for one in quotas if len(one) == 2 and one[0] > 0)])


def usable_memory_bytes() -> int:
    files = [
        *(one / "memory.max" for one in _cgroups("")),
        *(one / "memory.limit_in_bytes" for one in _cgroups("memory")),
    ]
    return min([psutil.virtual_memory().total, *(n for file in files for n in _numbers(file))])


@cache
def versions(service: str, *libraries: str) -> dict[str, str]:
    """Of Halolith and of those `libraries` that are installed, found without importing them."""
    found = {f"halolith ({service})": __version__}
    for name in libraries:
        with suppress(PackageNotFoundError):
            found[f"{name} ({service})"] = version(name)
    return found


def _cgroups(controller: str) -> list[Path]:
    """The folder of this process's group, and of each above it. Version 2 has no controller in its names."""
    found = [_ROOT / "sys/fs/cgroup" / controller]
    with suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                found += [_ROOT / "sys/fs/cgroup" / controllers / one for one in (group, *group.parents)]
    return found


def _numbers(path: Path) -> list[int]:
    """Empty where there is no such limit."""
    try:
        return [int(word) for word in path.read_bytes().split()]
    except (OSError, ValueError):
        return []


def share_heaps() -> None:
    """glibc gives each thread a heap, which keeps its peak for ever. With many threads, that is half as much again.

    It also hands a large array back to the system when it is freed, though the next step wants another like it.
    """
    if _has_glibc() and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, max(usable_cores() // 2, 1))
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def release_memory() -> None:
    """Hand freed memory back to the system, so that another process can have it."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
