"""The aerial image of a whole layout, and the contours that print."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import MAX_RASTER_VALUES, Raster
from halolith_services.process.node import MaskRules, ProcessCorner
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.exposure import expose, latent
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.jobs.stitching import stitch
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.grid import Grid, Tile
from halolith_services.tiling.tiles.parallel import over_tiles
from halolith_services.tiling.tiles.tracer import LEVEL


def blank_images(grid: Grid, corners: Sequence[ProcessCorner]) -> Raster:
    """Room for the images `[corner, y, x]` of the whole grid, if they are within the limits."""
    require(not grid.blended, "tiling.overlap_px", "simulation needs a halo, not an overlap")
    height, width = grid.whole.shape
    require(
        len(corners) * height * width <= MAX_RASTER_VALUES,
        "layout.region",
        f"the image would be {width:,} x {height:,} pixels, which is too large: choose a region, or a larger pixel",
    )
    grid.node.require_imageable(tuple(corners), "corners")
    return np.empty((len(corners), height, width), np.float32)


def fill_images(
    images: Raster,
    shapes: Polygons,
    grid: Grid,
    corners: Sequence[ProcessCorner],
    peers: Peers,
    cancellation: Cancellation,
) -> Iterator[int]:
    """Image the shapes into `images`, and give the number of tiles done along the way."""

    def work(tile: Tile, cancellation: Cancellation) -> list[Raster]:
        mask = shapes.raster(grid.box_nm(tile.window), grid.pixel_nm)
        return expose(peers, grid, mask, tile.window, tile.core, corners, cancellation)

    yield 0
    tiles = over_tiles(grid, grid, work, peers.imaging_at_once, cancellation)
    for done, (tile, parts) in enumerate(tiles, start=1):
        images[:, *tile.core.within(grid.whole)] = parts
        yield done


def contours(image: Raster, grid: Grid, layer: tuple[int, int], options: pb.MaskOptions) -> Iterator[bytes]:
    """A file of the shapes that print."""

    def core(tile: Tile) -> Raster:
        return latent(grid.node, image[tile.core.within(grid.whole)]) * np.float32(LEVEL / grid.node.resist_threshold)

    rules = PolygonRules.of(grid, MaskRules(), options)
    return stitch(
        Stitching(grid, rules), OutputFormat.of(options, grid.node, rules.grid_nm, layer), "PRINT", grid, core
    )
