"""Sharing one kernel's work with the cores that have nothing else to do."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_VALUES_FOR_A_CORE = 100_000  # fewer are done before another thread has woken
_CACHE_LINE_BYTES = 64


class _Lent(threading.local):
    helpers: Executor | None = None
    idle: Callable[[], int] = int


_lent = _Lent()


class Scratch(NamedTuple):
    """Stands among a kernel's arguments for a working array, of which each core gets its own."""

    shape: tuple[int, ...]


def lend(helpers: Executor, idle: Callable[[], int]) -> None:
    """Let the calling thread's kernels use as many of some threads as are `idle` at the time."""
    _lent.helpers, _lent.idle = helpers, idle


def shared(kernel: Callable[..., None], count: int, values: int, *arguments: Any) -> None:
    """Call `kernel(first, stop, *arguments)` on ranges that make up `count`. The work is about so many `values`."""

    def run(first: int, stop: int) -> None:
        kernel(first, stop, *[aligned(one.shape) if type(one) is Scratch else one for one in arguments])

    parts = min(1 + _lent.idle(), values // _VALUES_FOR_A_CORE, count)
    if parts < 2 or not _lent.helpers:
        run(0, count)
        return
    own, *others = pairwise(count * part // parts for part in range(parts + 1))
    futures = [_lent.helpers.submit(run, *one) for one in others]
    run(*own)
    for future, one in zip(futures, others, strict=True):
        run(*one) if future.cancel() else future.result()


def aligned(shape: tuple[int, ...], dtype: type[np.generic] = np.float32) -> NDArray[Any]:
    """An empty array that starts on a cache line, so that no vector in it lies across two."""
    spare = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, spare, -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) % _CACHE_LINE_BYTES)
