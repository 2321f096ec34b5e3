"""The aerial image of a whole layout, and the contours that print."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from halolith.contract.wire import MAX_RASTER_VALUES, Raster, in_chunks, raster_chunks
from halolith.errors import require
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_message
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.exposure import Scanner
from halolith_services.tiling.flow import flows
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.flow.print_planning import Exposure, contour_flow
from halolith_services.tiling.maskfile.writer import mask_file
from halolith_services.tiling.running.at_hand import results_of
from halolith_services.tiling.running.executor import Executor
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.tiles.parallel import OnProgress, reporting

Response = pb.SimulateLayoutResponse


def simulate(
    request: pb.SimulateLayoutRequest, planning: Planning, workers: Workers, cancellation: Cancellation
) -> Iterator[Response]:
    """Any progress, the frame, the images and then the contours, as far as each is asked for."""
    require(request.HasField("contours") or not request.contours_only, "contours", "name the contours' format")
    exposure = Exposure.of(planning, request)
    grid, images = exposure.grid, None if request.contours_only else _blank_images(exposure)
    flow = contour_flow(planning, request) if request.HasField("contours") else None
    executor = flow and partial(Executor, Results(flow.graph, planning.store), workers, cancellation=cancellation)

    def work(on_progress: OnProgress) -> Response:
        planning.peers.solve_stack(grid.node, on_progress, cancellation)
        if images is not None:
            _fill(images, exposure, planning, on_progress, cancellation)
        if flow and executor:
            (own := executor(on_progress)).make(own.missing(flow.finals))
        return Response(frame=_frame(exposure))

    yield from (one for one in reporting(work, Response) if request.send_progress or one.HasField("frame"))
    if images is not None:
        yield from (Response(aerial=one) for one in raster_chunks(images[:, *exposure.shown.within(grid.whole)]))
    if flow and flow.output and executor:
        blocks = ((task, None) for task in flow.finals if flow.graph.key(task))
        pieces = mask_file(flow.output, b"PRINT", b"", blocks, executor(lambda *_: None).read, pb.Job(), flat=True)
        yield from (Response(contours=data) for data in in_chunks(pieces))


def _blank_images(exposure: Exposure) -> Raster:
    """Room for the images `[corner, y, x]` of the whole grid, if they are within the limits."""
    height, width = exposure.grid.whole.shape
    require(
        len(exposure.corners) * height * width <= MAX_RASTER_VALUES,
        "layout.region",
        f"the image would be {width:,} x {height:,} pixels, which is too large: "
        "choose a region or a larger pixel, or write only the contours",
    )
    return np.empty((len(exposure.corners), height, width), np.float32)


def _fill(
    images: Raster, exposure: Exposure, planning: Planning, on_progress: OnProgress, cancellation: Cancellation
) -> None:
    grid, peers = exposure.grid, planning.peers
    on_progress("imaging", 0, len(grid))
    flow = flows.measure(exposure.shapes, Scanner(peers, grid), lambda printed: printed.at(exposure.corners))
    imaged = results_of(flow, grid, peers.imaging_at_once, cancellation)
    for done, (tile, parts) in enumerate(zip(grid, imaged, strict=True), start=1):
        images[:, *tile.core.within(grid.whole)] = parts
        on_progress("imaging", done, len(grid))


def _frame(exposure: Exposure) -> pb.ImageFrame:
    grid = exposure.grid
    return pb.ImageFrame(
        extent=box_message(grid.box_nm(exposure.shown)),
        pixel_nm=grid.pixel_nm,
        resist_threshold=grid.node.resist_threshold,
        node=grid.node.name,
        drawn=grid.plan.node.mask.drawn or process_pb2.DRAWN_CLEAR,
        exposures=len(exposure.shapes.exposures),
    )
