"""The arrays that a node's optics are built from. That is done once for each node, in NumPy, whatever the device."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]


class _OneCore:
    """BLAS has one setting for the whole process. So the first thread to come sets it, and the last puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limit = ExitStack()
        self._threads = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Keep linear algebra to the calling core within a block. With more, its results would depend on how many."""
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._threads:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._threads += 1
        try:
            yield
        finally:
            with self._lock:
                self._threads -= 1
                if not self._threads:
                    self._limit.close()


on_one_core = _OneCore()


def phasors(phase: Reals) -> Complexes:
    """exp(i·phase), in the phase's own precision. NumPy has vector code for cos and sin, and none for a complex exp."""
    return np.cos(phase) + 1j * np.sin(phase)


def powers(rows: Reals) -> NDArray[np.float64]:
    """The sum of the squares in each row."""
    return np.vecdot(flat := rows.reshape(len(rows), -1), flat).astype(float)
