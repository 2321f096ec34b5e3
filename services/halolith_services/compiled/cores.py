"""Sharing one kernel's work with the cores that have nothing else to do."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_VALUES_FOR_A_CORE = 100_000  # fewer are done before another thread has woken
_CACHE_LINE_BYTES = 64
_MOST_ARRAYS = 100


class _Sharing(threading.local):
    def __init__(self) -> None:
        self.helpers: Executor | None = None
        self.idle: Callable[[], int] = int
        self.memory, self.arrays = dict[Hashable, NDArray[np.float32]](), dict[Hashable, NDArray[np.float32]]()


_thread = _Sharing()


class Scratch(NamedTuple):
    """Stands among a kernel's arguments for a working array, of which each core gets its own."""

    shape: tuple[int, ...]


def lend(helpers: Executor, idle: Callable[[], int]) -> None:
    """Let the calling thread's kernels use as many of some threads as are `idle` at the time."""
    _thread.helpers, _thread.idle = helpers, idle


def shared(kernel: Callable[..., None], count: int, values: int, *arguments: Any) -> None:
    """Call `kernel(first, stop, *arguments)` on ranges that make up `count`. The work is about so many `values`."""
    parts = values >= 2 * _VALUES_FOR_A_CORE and min(1 + _thread.idle(), values // _VALUES_FOR_A_CORE, count)
    if parts < 2 or not _thread.helpers:
        _run(kernel, 0, count, arguments)
        return
    own, *others = pairwise(count * part // parts for part in range(parts + 1))
    futures = [_thread.helpers.submit(_run, kernel, *one, arguments) for one in others]
    _run(kernel, *own, arguments)
    for future, one in zip(futures, others, strict=True):
        if future.cancel():  # no thread has come to it
            _run(kernel, *one, arguments)
        else:
            future.result()


def _run(kernel: Callable[..., None], first: int, stop: int, arguments: tuple[Any, ...]) -> None:
    given, slot = list(arguments), 0
    for index, one in enumerate(arguments):
        if type(one) is Scratch:
            given[index] = reused(slot := slot + 1, one.shape)
    kernel(first, stop, *given)


def reused(name: Hashable, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """An aligned array on the memory that this thread last had under that name, which is likely to be in the cache."""
    if (array := _thread.arrays.get((name, shape))) is None:
        size = math.prod(shape)
        if name not in _thread.memory or len(_thread.memory[name]) < size or len(_thread.arrays) > _MOST_ARRAYS:
            _thread.memory[name] = aligned((size,))
            _thread.arrays.clear()
        array = _thread.arrays[name, shape] = _thread.memory[name][:size].reshape(shape)
    return array


def aligned(shape: tuple[int, ...], dtype: type[np.generic] = np.float32) -> NDArray[Any]:
    """An empty array that starts on a cache line, so that no vector in it lies across two."""
    spare = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, spare, -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) % _CACHE_LINE_BYTES)
