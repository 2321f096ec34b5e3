"""A job's mask as pixels: its stored tiles side by side, with the places that were mended laid over them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from halolith.wire import Raster
from halolith_services.tiling.grid import Area, Grid, TilePlace

_TILES_HELD = 9

Piece = tuple[Area, Raster]


class Canvas:
    def __init__(self, grid: Grid, load: Callable[[TilePlace], Piece | None]) -> None:
        """`load` gives a tile's core with a rim of its own halo, or None for an empty tile."""
        self._grid = grid
        self.own = lru_cache(_TILES_HELD)(load)
        self._overlays: dict[TilePlace, list[tuple[Area, Callable[[], Raster]]]] = defaultdict(list)

    def lay_over(self, area: Area, load: Callable[[], Raster]) -> None:
        for tile in self._grid.covering(area):
            self._overlays[tile].append((area, load))

    def read(self, area: Area, favouring: TilePlace | None = None) -> Raster:
        """Beyond the grid it is blank. A favoured tile's rim stands in for its neighbours, so it has no seams."""
        values, tiles = np.zeros(area.shape, np.float32), self._grid.covering(area)
        paste = partial(_paste, values, area)
        for tile in tiles:
            paste(self.own(tile), tile.core)
        if favouring:
            paste(self.own(favouring), self._grid.whole)
        for tile in tiles:
            for place, load in self._overlays.get(tile, ()):
                if place.overlaps(area):
                    paste((place, load()), tile.core)
        return values

    def core(self, tile: TilePlace) -> Raster | None:
        return self.read(tile.core) if self.own(tile) or tile in self._overlays else None


def _paste(values: Raster, area: Area, piece: Piece | None, only: Area) -> None:
    if piece and (shared := piece[0] & only).overlaps(area):
        shared &= area
        values[shared.within(area)] = piece[1][shared.within(piece[0])]
