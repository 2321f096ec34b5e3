"""Stitching windows that a caller has corrected, and sends in any order."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np

from halolith.errors import InputError, require
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.messages import given
from halolith_services.process.node import MaskRules
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.grid import Grid, TilePlace
from halolith_services.tiling.masks.blend import core_of
from halolith_services.tiling.masks.stitch import Stitcher


def assemble(
    header: pb.StitchTilesHeader, windows: Iterable[tuple[pb.TileIndex, Raster]], file: IO[bytes], limits: Limits
) -> None:
    grid = Grid.checked(header.split.plan, limits, "header.split.plan")
    layer = re.fullmatch("([0-9]{1,5})/([0-9]{1,5})", header.split.layer)
    if not layer:
        raise InputError("write the layer like 11/0", "header.split.layer")
    mrc_nm = given(header.mask, "mrc_nm")
    rules = grid.node.mask_rules if mrc_nm is None else MaskRules.square(mrc_nm)
    stitcher = Stitcher(grid, rules, header.mask, file, (int(layer[1]), int(layer[2])))

    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:

        def path(tile: TilePlace) -> Path:
            return Path(folder, f"{tile.row}-{tile.column}.npy")

        count = 0
        for count, (index, window) in enumerate(windows, start=1):  # noqa: B007 (checked after the loop)
            name = f"tile at row {index.row}, column {index.column}"
            require(
                index.row < len(grid.plan.rows) and index.column < len(grid.plan.columns),
                "tile",
                f"the plan has no {name}",
            )
            tile = grid.at(index.row, index.column)
            require(not path(tile).exists(), "tile", f"the {name} was sent twice")
            require(
                window.shape == tile.window.shape, "window", f"the {name} must be {tile.window.shape} pixels (y, x)"
            )
            np.save(path(tile), window[grid.kept(tile).within(tile.window)])
        require(
            count == header.tile_count,
            "header.tile_count",
            f"{header.tile_count} tiles were promised, and {count} came",
        )

        for tile in grid:
            stitcher.add(tile, core_of(grid, tile, lambda one: np.load(path(one)) if path(one).exists() else None))
    stitcher.finish()
