"""What a job will cost, roughly. The constants are fitted to the block in the benchmarks."""

from __future__ import annotations

import math
from collections.abc import Sequence

from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.pipeline.job_plan import Task
from halolith_services.tiling.tiles.grid import Tile

_STEP_S_PER_PX = 6.5e-8  # of a window, at the pixel that the optics call for
_TILER_S = 8e-4  # for each square λ/NA of core, like the next
_VERIFYING_S = 1e-3
_BYTES = {"traced": 92, "moved": 20}  # of GDSII, for each λ/NA of drawn edge
_OASIS_SHARE = 0.3
_SAMPLES = 8


def estimate(task: Task, occupied: Sequence[Tile], distinct: Sequence[Tile]) -> pb.Estimate:
    grid, node = task.grid, task.grid.node
    whole_px, own_px = (sum(math.prod(tile.core.shape) for tile in tiles) for tiles in (occupied, distinct))
    solver_px = sum(math.prod(tile.window.shape) for tile in distinct) / node.oversampling(grid.pixel_nm) ** 2
    finishing_s = _TILER_S + _VERIFYING_S * (not task.spec.skip_verification)

    samples = distinct[:: math.ceil(len(distinct) / _SAMPLES) or 1]
    edge_nm = (
        sum(task.shapes.clipped(grid.box_nm(tile.core)).merged().perimeter() for tile in samples) * task.shapes.unit_nm
    )
    edge_per_px = edge_nm / node.resolution_nm / max(sum(math.prod(tile.core.shape) for tile in samples), 1)
    edge_bytes = _BYTES["moved" if not task.model.model.supports_curvilinear else "traced"]
    packing = _OASIS_SHARE if task.spec.mask.format == pb.FILE_FORMAT_OASIS else 1
    return pb.Estimate(
        tiles_occupied=len(occupied),
        tiles_distinct=len(distinct),
        distinct_share=own_px / max(whole_px, 1),
        core_seconds=_STEP_S_PER_PX * solver_px * task.model.iterations
        + finishing_s * own_px * (grid.pixel_nm / node.resolution_nm) ** 2,
        mask_bytes=round(edge_per_px * (whole_px if task.spec.mask.flat else own_px) * edge_bytes * packing),
    )
