"""Stitching rasters that are at hand into a mask file: a job's own stages, with no model and no job folder."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from halolith.contract.wire import Raster
from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import given
from halolith_services.process.node import MaskRules
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.calls.model import Pixels
from halolith_services.tiling.flow import flows
from halolith_services.tiling.flow.graph import Call
from halolith_services.tiling.flow.products import Mask
from halolith_services.tiling.layouts.origins import note_of
from halolith_services.tiling.maskfile.output_format import OutputFormat, layer_named
from halolith_services.tiling.maskfile.writer import mask_file
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.running.at_hand import results_of
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.grid import Grid, GridTile

_CELL = "MASK"


def stitch(
    stitching: Stitching,
    output: OutputFormat,
    cell: str,
    tiles: Iterable[GridTile],
    kept: Callable[[GridTile], Raster],
    note: bytes = b"",
) -> Iterator[bytes]:
    """The mask file of some tiles, of which `kept` gives the pixels. All other tiles are empty."""
    grid, tiles = stitching.grid, set(tiles)
    pixels = Mask[Raster]("reading", grid, lambda tile: Call(kept, tile) if tile in tiles else None, (), Pixels)
    read = partial(results_of, flows.stitch(pixels, stitching, output), at_once=lambda: 1, cancellation=Cancellation())
    blocks = ((tile, None) for tile in grid.reached_from(tiles))
    return mask_file(output, cell.encode(), note, blocks, read, pb.Job(), flat=True)


def stitch_windows(
    header: pb.StitchTilesHeader, windows: Iterable[tuple[pb.TileIndex, Raster]], limits: Limits
) -> Iterator[bytes]:
    """The mask file of the windows that a caller has corrected, and sends in any order."""
    grid, options = Grid.checked(header.split.plan, limits, "header.split.plan"), header.mask
    require(
        not (options.keep_layout or options.assist_layer),
        "header.mask",
        "stitching has no layout to keep, or to tell assist features by: leave out keep_layout and assist_layer",
    )
    mrc_nm = given(options, "mrc_nm")
    rules = PolygonRules.of(grid, grid.node.mask_rules if mrc_nm is None else MaskRules.square(mrc_nm), options)
    output = OutputFormat.of(options, grid.node, rules.grid_nm, layer_named(header.split.layer, "header.split.layer"))

    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
        paths: dict[GridTile, Path] = {}
        for index, window in windows:
            tile, name = grid.tile_from(index), f"tile at row {index.row}, column {index.column}"
            require(tile not in paths, "tile", f"the {name} was sent twice")
            require(
                window.shape == tile.window.shape, "window", f"the {name} must be {tile.window.shape} pixels (y, x)"
            )
            paths[tile] = Path(folder, str(len(paths)))
            paths[tile].write_bytes(Pixels.encode(window[grid.kept(tile).within(tile.window)]))
        promised = header.tile_count
        require(len(paths) == promised, "header.tile_count", f"{promised} tiles were promised, and {len(paths)} came")
        note = note_of(output.origin(grid, _CELL))
        yield from stitch(
            Stitching(grid, rules), output, _CELL, paths, lambda tile: Pixels.decode(paths[tile].read_bytes()), note
        )
