"""All that exists only to open what earlier releases stored: their jobs, batch runs and checkpoints."""

from __future__ import annotations

import base64
import json
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO

import numpy as np

from halolith.contract.wire import Raster
from halolith.errors import LostError, NotReadyError
from halolith.v1 import halo_pb2, metrics_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.verdict import Verdict
from halolith_services.geometry.polygons import Polygons, scaled
from halolith_services.geometry.types import BoxNm, Point, Vector
from halolith_services.tiling.layouts.origins import MARK
from halolith_services.tiling.layouts.packing import oasis_blocks
from halolith_services.tiling.storage.store import Store

_BATCH_VERTICES = 200_000
_SHAPE_RECORDS = range(20, 28)
_STATES_X_AND_Y = 0x18
_STEPS = 8000  # to a pixel
_STRIP_PIXELS = 1 << 18  # KLayout answers in Python floats, so ask for a few at a time


def complete_verdict(metrics: metrics_pb2.Metrics) -> None:
    """Bring up to date the check of any earlier release, and say what it left out."""
    if not metrics.stray_limit_nm and "strays" not in metrics.not_checked:
        metrics.not_checked.append("strays")
    if not metrics.HasField("passed"):  # it looked only for defects and mask-rule violations
        metrics.not_checked.extend(("misplaced_edges", "pinches", "near_shorts", "lost_to_etch"))
        for spot in (*metrics.hotspots, *metrics.worst_sites, *metrics.cut_edge.hotspots):
            spot.count = 1
        Verdict(metrics).stamp()


def require_sound(job: pb.Job, mask: IO[bytes]) -> None:
    """Refuse an OASIS mask of the first release if it has displaced polygons.

    That release wrote OASIS in batches, and a batch that begins with a coordinate left out lies in the wrong place.
    """
    if job.spec.mask.format != pb.FILE_FORMAT_OASIS or job.mask.vertices <= _BATCH_VERTICES or MARK in mask.read(512):
        mask.seek(0)
        return
    mask.seek(0)
    starts = (b"".join(islice(block, 2)) for block in oasis_blocks(mask.read()))
    batches = [start for start in starts if len(start) > 1 and start[0] in _SHAPE_RECORDS]
    if any(start[1] & _STATES_X_AND_Y != _STATES_X_AND_Y for start in batches[1:]):
        raise NotReadyError(
            f"the OASIS mask of job {job.job_id} was written by an earlier release, and has displaced polygons: "
            "run the job again as a new one"
        )
    mask.seek(0)


def batch_outcome(store: Store, run: str) -> bytes | None:
    """The record of how a batch run of 385a0d6 ended, if it is one and has."""
    return store.read(f"shards/{run}/outcome.json")


def tiles_marked(store: Store, run: str) -> int:
    """How many tiles a batch run of 385a0d6 has solved. It left a mark for each."""
    return len(store.names(f"runs/{run}/0"))


def mask_of_parts(store: Store, run: str) -> Iterator[bytes]:
    """The mask of a batch run of 385a0d6, which kept it as a list of bytes and of the keys of stored records."""
    for part in json.loads(store.read(f"shards/{run}/parts.json") or b"[]"):
        if "base64" in part:
            yield base64.b64decode(part["base64"])
        elif data := store.get(f"pieces/{part['key'][:2]}/{part['key']}"):
            yield data[1 + data[0] :]
        else:
            raise LostError(f"a piece of the mask of batch run {run} is gone or damaged: run its shards again")


def keep_tile_size(
    request: halo_pb2.PlanTilesRequest, plan: Callable[[halo_pb2.PlanTilesRequest], halo_pb2.Plan]
) -> None:
    """Ask for the tiles that the checkpoints of release 0.1 are named for. It sized them with no look at the layout."""
    if not (request.options.HasField("tile_size_px") or request.options.HasField("periodic_nm")):
        bare = halo_pb2.PlanTilesRequest(
            node=request.node, receptive_field_px=request.receptive_field_px, options=request.options
        )
        request.options.tile_size_px = plan(bare).tile_size_px


def target_raster(shapes: Polygons, window_nm: BoxNm, pixel_nm: float) -> Raster:
    """A window's target as release 0.1 rasterised it, to the last bit. Its checkpoints are named for its digest."""
    height, width = round(window_nm.height() / pixel_nm), round(window_nm.width() / pixel_nm)
    coverage = np.zeros((height, width), np.float32)
    # Cutting keeps the scaled coordinates in range. Overlaps, unless merged, would be counted twice.
    inside = shapes.clipped(window_nm).merged()
    if inside.is_empty():
        return coverage
    scale = _STEPS / pixel_nm
    inside.move(-(corner := inside.bbox().p1).x, -corner.y)
    shift = (corner.x * shapes.unit_nm - window_nm.left, corner.y * shapes.unit_nm - window_nm.bottom)
    inside = scaled(inside, shapes.unit_nm * scale, round(shift[0] * scale), round(shift[1] * scale))
    inside.merged_semantics = False

    box = inside.bbox()
    left, right = max(box.left // _STEPS, 0), min(box.right // _STEPS + 1, width)
    bottom, top = max(box.bottom // _STEPS, 0), min(box.top // _STEPS + 1, height)
    if left >= right:
        return coverage
    step = max(_STRIP_PIXELS // (right - left), 1)
    for y in range(bottom, top, step):
        rows = min(step, top - y)
        areas = inside.rasterize(Point(left * _STEPS, y * _STEPS), Vector(_STEPS, _STEPS), right - left, rows)
        coverage[y : y + rows, left:right] = np.array(areas) / _STEPS**2
    return coverage.clip(0, 1, out=coverage)
