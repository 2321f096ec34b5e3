"""Blending overlapping windows with linear ramps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith.contract.wire import Raster
from halolith_services.geometry.area import Area
from halolith_services.tiling.tiles.grid import Grid, GridTile


class Window(NamedTuple):
    """One tile's window, and over how many pixels its weight rises at each side."""

    area: Area
    x_ramps_px: tuple[int, int]
    y_ramps_px: tuple[int, int]


def windows_over(grid: Grid, tile: GridTile) -> dict[GridTile, Window]:
    """The windows that cover some of a tile's core, in order, counted from that core's corner."""

    def ramps_px(index: int, count: int) -> tuple[int, int]:
        return grid.plan.halo_px * (index > 0), grid.plan.halo_px * (index < count - 1)

    return {
        one: Window(tile.local(one.window), ramps_px(one.column, len(grid.columns)), ramps_px(one.row, len(grid.rows)))
        for one in grid.covering(tile.core.grown(grid.plan.tile_size_px))
        if one.window.overlaps(tile.core)
    }


def blended(shape: tuple[int, int], windows: list[Window], solved: list[tuple[Window, Raster]]) -> Raster:
    """A core's pixels: the weighted mean of the windows over it. One that is not `solved` counts as empty."""
    core, total, weights, rasters = Area(0, 0, shape[1], shape[0]), np.zeros(shape), np.zeros(shape), dict(solved)
    for window in windows:
        shared, (height, width) = window.area & core, window.area.shape
        rows, columns = shared.within(window.area)
        weight = np.outer(_ramp(height, *window.y_ramps_px)[rows], _ramp(width, *window.x_ramps_px)[columns])
        weights[shared.within(core)] += weight
        if window in rasters:
            total[shared.within(core)] += weight * rasters[window][rows, columns]
    return (total / weights).astype(np.float32)


def _ramp(size: int, rising_px: int, falling_px: int) -> NDArray[np.float64]:
    """A window's weights along one axis. They are never zero, and two facing ramps sum to one."""
    steps = np.arange(1, size + 1)
    return np.minimum(np.minimum(steps / (rising_px + 1), steps[::-1] / (falling_px + 1)), 1)
