"""The rasteriser: the exact share of each pixel that an outline covers."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from halolith.outline import Outline
from halolith.wire import Raster

_STEPS = 8000  # to a pixel: edges on a 0.1 or 0.25 nm grid stay exact at the usual pixel sizes
_STRIP_PIXELS = 1 << 20

Edges = NDArray[np.float64]
"""`[(start, end), (x, y), edge]`, in steps."""


def filled(outline: Outline, height: int, width: int, pixel_nm: float) -> Raster | None:
    """The raster of an outline, whose origin is the first pixel's lower left. None if nothing of it lies inside."""
    if not len(outline.ring_sizes):
        return None
    starts = np.rint(outline.vertices_nm * (_STEPS / pixel_nm))
    following = np.arange(1, len(starts) + 1)
    following[np.cumsum(outline.ring_sizes) - 1] -= outline.ring_sizes
    edges = np.stack([starts.T, starts[following].T])
    edges = edges[..., edges[0, 1] != edges[1, 1]]

    coverage, strip = np.zeros((height, width), np.float32), max(_STRIP_PIXELS // max(width, 1), 1)
    for row in range(0, height, strip):
        part = coverage[row : row + strip]
        part[:] = _areas(edges - np.array([[0], [row * _STEPS]]), *part.shape) / _STEPS**2
    return coverage.clip(0, 1, out=coverage) if coverage.any() else None


def _areas(edges: Edges, height: int, width: int) -> NDArray[np.float64]:
    """By Green's theorem: a rising edge adds all to its right in its rows, and a falling one takes that away."""
    edges, rows, _ = _cut(edges, 1, height)
    inside = (rows >= 0) & (rows < height)
    pieces, columns, parent = _cut(edges[..., inside], 0, width)
    rise, past = pieces[1, 1] - pieces[0, 1], (pieces[:, 0].mean(axis=0) - columns * _STEPS).clip(0, _STEPS)
    at, size = rows[inside][parent] * (width + 3) + columns + 1, height * (width + 3)
    changes = np.bincount(np.concatenate([at, at + 1]), np.concatenate([rise * (_STEPS - past), rise * past]), size)
    return np.rint(changes.reshape(height, width + 3).cumsum(axis=1)[:, 1:-2]) + 0.0


def _cut(edges: Edges, axis: int, size: int) -> tuple[Edges, NDArray[np.int64], NDArray[np.int64]]:
    """Pieces that each lie in one row or column, which one that is, and which edge each came from.

    All that lies before the first is in −1, and all past the last is in `size`.
    """
    low, high = edges[:, axis].min(axis=0), edges[:, axis].max(axis=0)
    first, last = ((bound // _STEPS).clip(-1, size).astype(np.int64) for bound in (low, high))
    counts = last - first + 1
    parent = np.repeat(np.arange(len(counts)), counts)
    line = first[parent] + np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)

    whole = edges[..., parent]
    pieces, run = whole.copy(), whole[1] - whole[0]
    lowest, highest = np.where(line < 0, -np.inf, line * _STEPS), np.where(line == size, np.inf, (line + 1) * _STEPS)
    pieces[:, axis] = whole[:, axis].clip(lowest, highest)
    slope = np.divide(run[1 - axis], run[axis], out=np.zeros(len(parent)), where=run[axis] != 0)
    pieces[:, 1 - axis] += (pieces[:, axis] - whole[:, axis]) * slope
    return pieces, line, parent
