"""Sharing tiles among shards."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

from halolith_services.tiling.tiles.grid import Tile


def share_of(tiles: Sequence[Tile], index: int, count: int) -> Sequence[Tile]:
    """Shares have equal areas of window, and are compact, so that most seams lie within one."""
    while count > 1 and tiles:
        across, up = (
            max(places) - min(places) for places in zip(*((one.column, one.row) for one in tiles), strict=True)
        )
        tiles = sorted(tiles, key=lambda one: (one.column, one.row) if across > up else (one.row, one.column))
        areas, first = [math.prod(one.window.shape) for one in tiles], count // 2
        middles = [total - area / 2 for total, area in zip(accumulate(areas), areas, strict=True)]
        cut = bisect_left(middles, sum(areas) * first / count)
        tiles, index, count = (
            (tiles[:cut], index, first) if index < first else (tiles[cut:], index - first, count - first)
        )
    return tiles
