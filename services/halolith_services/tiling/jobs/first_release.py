"""Masks that the first release stored."""

from __future__ import annotations

from itertools import islice
from typing import IO

from halolith.errors import NotReadyError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.layouts.origins import MARK
from halolith_services.tiling.layouts.packing import oasis_blocks

_BATCH_VERTICES = 200_000
_SHAPE_RECORDS = range(20, 28)
_STATES_X_AND_Y = 0x18


def require_sound(job: pb.Job, mask: IO[bytes]) -> None:
    """It wrote OASIS in batches. Where a later one begins with a coordinate left out, polygons are displaced."""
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
