"""Where a job's time goes on one core, beside what its arithmetic and its memory traffic must cost."""

from __future__ import annotations

import math
import threading
import time
import timeit
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.bench import Bench, Table, figure
from halolith import Client, Layout
from halolith_services.compiled import jit
from halolith_services.compiled.jit import Plane
from halolith_services.compiled.lanes import LANES, filled, load, store

_SQUARE_UM = (10.8, 10.8, 21.4, 21.4)  # one whole tile of the block
_WORK = {
    "imaging": "imaging",
    "panels": "resampling the kernels",
    "losses": "the loss",
    "fields": "filters and distances",
    "descent": "steps and their limits",
    "polygons": "rasterising and moving",
    "prints": "sampling the print",
    "pieces": "topology",
    "contours": "contours",
    "segments": "facing edges and shots",
}
_ROUNDS, _CHAINS = 1_000_000, 10


def _transforms(lines: int, size: int) -> float:
    """The usual count, 5·n·log₂ n for each lane."""
    return LANES * lines * 5 * size * math.log2(size)


# Arithmetic, from a kernel's arguments. Each that is not listed is bound by its traffic alone.
_OPERATIONS: dict[str, Callable[..., float]] = {
    "_columns_in": lambda a, b, kernels, _, __, y, *___: _transforms((b - a) * len(kernels.values), len(y.inputs)),
    "_columns_out": lambda a, b, columns, _, y, *__: _transforms((b - a) * len(columns), len(y.inputs)),
    "_real_rows_in": lambda a, b, image, *_: _transforms(b - a, image.shape[1]),
    "_real_rows_out": lambda a, b, *rest: _transforms(b - a, rest[-1].shape[1]),
    "_squared_rows": lambda a, b, strips, _, x, *__: _transforms((b - a) * len(strips), len(x.inputs)),
    "_weighted_rows": lambda a, b, fields, *_: _transforms((b - a) * len(fields), fields.shape[2]),
    "_pack": lambda a, b, spectra, *rest: 2 * rest[-1].values.size * spectra.shape[1],
    "_sample": lambda a, b, *_: 87 * (b - a),
    "_spread": lambda a, b, _, counts, *__: 84 * counts.sum(),
    "_straighten": lambda *given: 40 * given[-1].size,
    "_limit": lambda a, b, *_: 220 * LANES * (b - a),
    "count_samples": lambda *given: 16 * given[-1].size,
    "_heighten": lambda *given: 24 * given[-1].size,
}


def _multiply_add(rounds: int, row: Plane) -> None:
    by = load(row[0], 0)
    a, b, c, d, e, f, g, h, i, j = by + 1, by + 2, by + 3, by + 4, by + 5, by + 6, by + 7, by + 8, by + 9, filled(0)
    for _ in range(rounds):
        a, b, c, d, e = a * by + by, b * by + by, c * by + by, d * by + by, e * by + by
        f, g, h, i, j = f * by + by, g * by + by, h * by + by, i * by + by, j * by + by
    store(row[1], 0, a + b + c + d + e + f + g + h + i + j)


def _peaks() -> tuple[float, float, float]:
    """One core's operations a second, and the bytes a second that it copies within the last cache, and beyond it."""

    def least_s(work: Callable[[], object]) -> float:
        return min(timeit.repeat(work, number=1, repeat=20))

    def copying(size: int) -> float:
        source, target = np.ones((2, size // 4), np.float32)
        return 2 * size / least_s(lambda: np.add(source, 1, out=target))

    kernel, row = jit.Kernel(_multiply_add), np.full((2, LANES), 0.5, np.float32)
    return 2 * LANES * _CHAINS * _ROUNDS / least_s(lambda: kernel(_ROUNDS, row)), copying(2 << 20), copying(128 << 20)


def _traffic(name: str, arguments: tuple[Any, ...]) -> int:
    """The bytes of a kernel's arrays, each counted once."""
    if name == "count_samples":  # it reads only a strip of its image
        return arguments[-1].nbytes + 4 * arguments[-1][0].size
    parts = [part for one in arguments for part in (one if isinstance(one, tuple) else [one])]
    return sum({one.ctypes.data: one.nbytes for one in parts if isinstance(one, np.ndarray)}.values())


def bounds(bench: Bench) -> Table:
    yield "work", "seconds", "arithmetic (s)", "traffic in cache (s)", "traffic in memory (s)"
    operations_per_s, *bytes_per_s = _peaks()
    yield "the peak", "", f"{operations_per_s / 1e9:.0f} Gflop/s", *(f"{one / 1e9:.0f} GB/s" for one in bytes_per_s)
    for work, row in sorted(_measured(bench).items(), key=lambda pair: -pair[1]["seconds"]):
        limits = (row["operations"] / operations_per_s, *(row["bytes"] / one for one in bytes_per_s))
        if row["seconds"] >= 0.1:
            yield work, figure(row["seconds"]), *(figure(one) if one else "" for one in limits)


def _measured(bench: Bench) -> dict[str, dict[str, float]]:
    """For each kind of work: its seconds, operations and bytes."""
    found: dict[str, Any] = defaultdict(Counter)
    call, lock = jit.Kernel.__call__, threading.Lock()

    def counted(kernel: Any, *arguments: Any) -> Any:
        started, result = time.thread_time(), call(kernel, *arguments)
        ended, name = time.thread_time(), kernel.__name__
        counts = {"bytes": _traffic(name, arguments), "operations": _OPERATIONS.get(name, lambda *_: 0)(*arguments)}
        with lock:
            found[_WORK[kernel.__module__.rpartition(".")[2]]].update(counts, seconds=ended - started)
            rest["seconds"] -= time.thread_time() - started
        return result

    rest = found["NumPy, KLayout, gRPC and Python"]
    with Client(device="cpu", workers=1) as client:
        client.optimize(bench.layout("gcd_crop.gds"), bench.mask)
        with patch.object(jit.Kernel, "__call__", counted):
            rest["seconds"] -= time.process_time()
            client.optimize(Layout(bench.layout("gcd_45nm.gds"), region_um=_SQUARE_UM), bench.mask)
            rest["seconds"] += time.process_time()
    return found
