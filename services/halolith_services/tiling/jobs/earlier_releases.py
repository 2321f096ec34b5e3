"""What earlier releases stored with their jobs."""

from __future__ import annotations

from itertools import islice
from typing import IO

from halolith.errors import NotReadyError
from halolith.v1 import metrics_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.verdict import Verdict
from halolith_services.tiling.layouts.origins import MARK
from halolith_services.tiling.layouts.packing import oasis_blocks

_BATCH_VERTICES = 200_000
_SHAPE_RECORDS = range(20, 28)
_STATES_X_AND_Y = 0x18


def complete_verdict(metrics: metrics_pb2.Metrics) -> None:
    """Bring up to date a check that looked only for defects and mask-rule violations, and say what it left out."""
    metrics.not_checked.extend(("misplaced_edges", "pinches", "near_shorts", "lost_to_etch"))
    for spot in (*metrics.hotspots, *metrics.worst_sites, *metrics.cut_edge.hotspots):
        spot.count = 1
    Verdict(metrics).stamp()


def require_sound(job: pb.Job, mask: IO[bytes]) -> None:
    """The first wrote OASIS in batches, and one that begins with a coordinate left out has displaced polygons."""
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
