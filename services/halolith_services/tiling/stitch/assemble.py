"""Stitching windows that a caller has corrected, and sends in any order."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.messages import given
from halolith_services.process.node import MaskRules
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts.origins import note_of
from halolith_services.tiling.maskfile.output_format import OutputFormat, layer_named
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.stitch.blend import core_of
from halolith_services.tiling.stitch.stitch import stitch
from halolith_services.tiling.tiles.grid import Grid, Tile

_CELL = "MASK"


def assemble(
    header: pb.StitchTilesHeader, windows: Iterable[tuple[pb.TileIndex, Raster]], limits: Limits
) -> Iterator[bytes]:
    grid, options = Grid.checked(header.split.plan, limits, "header.split.plan"), header.mask
    require(
        not (options.keep_layout or options.assist_layer),
        "header.mask",
        "stitching has no layout to keep, or to tell assist features by: leave out keep_layout and assist_layer",
    )
    mrc_nm = given(options, "mrc_nm")
    style = PolygonRules.of(grid, grid.node.mask_rules if mrc_nm is None else MaskRules.square(mrc_nm), options)
    form = OutputFormat.of(options, grid.node, style.grid_nm, layer_named(header.split.layer, "header.split.layer"))

    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:

        def path(tile: Tile) -> Path:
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

        def core(tile: Tile) -> Raster | None:
            return core_of(grid, tile, lambda one: np.load(path(one)) if path(one).exists() else None)

        yield from stitch(grid, style, form, _CELL, core, note_of(form.origin(grid.node, _CELL)))
