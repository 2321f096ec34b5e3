"""Joining overlapping windows with linear ramps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product, takewhile

import numpy as np
from numpy.typing import NDArray

from halolith.wire import Raster
from halolith_services.tiling.tiles.grid import Grid, Span, Tile

Load = Callable[[Tile], Raster | None]
"""The kept part of a tile's result, or None for an empty tile."""


def core_of(grid: Grid, tile: Tile, load: Load) -> Raster | None:
    """The finished pixels that `tile` owns. Needs only this tile and those before it in the grid's order."""
    if not grid.blended:
        return load(tile)
    plan, core = grid.plan, tile.core
    total, weights = np.zeros(core.shape), np.zeros(core.shape)
    for row, column in product(_reaching(grid.rows, tile.row), _reaching(grid.columns, tile.column)):
        other = grid.at(row, column)
        shared = other.window & core
        rows, columns = shared.within(other.window)
        weight = np.outer(_ramp(grid.rows, row, plan.halo_px)[rows], _ramp(grid.columns, column, plan.halo_px)[columns])
        weights[shared.within(core)] += weight
        if (values := load(other)) is not None:
            total[shared.within(core)] += weight * values[rows, columns]
    return (total / weights).astype(np.float32)


def _reaching(spans: Sequence[Span], index: int) -> list[int]:
    """The windows that cover some of one core, in order."""
    return sorted(takewhile(lambda i: spans[i].window_stop_px > spans[index].core_start_px, range(index, -1, -1)))


def _ramp(spans: Sequence[Span], index: int, overlap: int) -> NDArray[np.float64]:
    """Rises over `overlap` pixels at each end that has a neighbour. Never zero, and two facing ramps sum to one."""
    size = spans[index].window_stop_px - spans[index].window_start_px
    rising = np.minimum(np.arange(1, size + 1) / (overlap + 1), 1)
    flat = np.ones(size)
    return np.minimum(rising if index > 0 else flat, rising[::-1] if index < len(spans) - 1 else flat)
