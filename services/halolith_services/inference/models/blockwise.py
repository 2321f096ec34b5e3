"""Running a model with a fixed receptive field over a tile, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from halolith.contract.wire import Raster
from halolith_services.inference.model import Tile

_BLOCK_PX = 576


def blocks_of(tile: Tile, field_px: int, multiple: int = 1) -> Iterator[tuple[tuple[slice, slice], Raster]]:
    """Yield the blocks that cover the tile less its `halo_px`: the rows and columns of each, and its target.

    The target has `field_px` more on every side. Blocks start on a `multiple` and are a whole number of them wide, so
    the last may run past the tile.
    """
    height, width = tile.target.shape
    padded = np.pad(tile.target, (field_px, field_px + multiple), "wrap" if tile.periodic else "constant")

    def along(size: int) -> list[slice]:
        first, stop = tile.halo_px // multiple * multiple, -(-(size - tile.halo_px) // multiple) * multiple
        return [slice(start, min(start + _BLOCK_PX, stop)) for start in range(first, stop, _BLOCK_PX)]

    for rows, columns in product(along(height), along(width)):
        tile.check_cancelled()
        yield (
            (rows, columns),
            padded[rows.start : rows.stop + 2 * field_px, columns.start : columns.stop + 2 * field_px],
        )
