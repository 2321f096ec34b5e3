"""The aerial image of a whole layout, and the contours that print."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from halolith.contract.wire import MAX_RASTER_VALUES, Raster
from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.tracer import LEVEL
from halolith_services.process.node import MaskRules, ProcessCorner
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.exposure import Scanner, latent
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.flow import flows
from halolith_services.tiling.jobs.stitching import stitch
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.running.at_hand import results_of
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.grid import Grid, GridTile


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
    yield 0
    flow = flows.measure(shapes, Scanner(peers, grid), lambda printed: printed.at(corners))
    imaged = results_of(flow, grid, peers.imaging_at_once, cancellation)
    for done, (tile, parts) in enumerate(zip(grid, imaged, strict=True), start=1):
        images[:, *tile.core.within(grid.whole)] = parts
        yield done


def contours(image: Raster, grid: Grid, layer: tuple[int, int], options: pb.MaskOptions) -> Iterator[bytes]:
    """A file of the shapes that print."""

    def core(tile: GridTile) -> Raster:
        return latent(grid.node, image[tile.core.within(grid.whole)]) * np.float32(LEVEL / grid.node.resist_threshold)

    rules = PolygonRules.of(grid, MaskRules(), options)
    return stitch(
        Stitching(grid, rules), OutputFormat.of(options, grid.node, rules.grid_nm, layer), "PRINT", grid, core
    )
