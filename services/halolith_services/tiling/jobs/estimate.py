"""What a job will cost, roughly, before it is run."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.flow.planning import JobFlow

_BYTES = {"traced": 92, "moved": 20}  # of GDSII, for each λ/NA of drawn edge
_OASIS_SHARE = 0.3
_KEYED_TILES = 500  # a key takes the time to outline a window, so beyond these a sample stands for the rest
_SAMPLES = 8


def estimate(job: JobFlow) -> pb.Estimate:
    """The tiles that a run will solve, counted by the very keys that it will use, and the time and size that follow."""
    plan, graph, grid, solve = job.plan, job.graph, job.plan.grid, job.graph.products[0]
    unlike = sorted(set(plan.occupied).difference(plan.repeating))
    sample = {unlike[index] for index in np.random.default_rng(0).permutation(len(unlike))[:_KEYED_TILES]}
    keys = {tile: graph.key(solve(tile)) for tile in sorted(sample.union(plan.repeating))}
    stands_for = {tile: len(unlike) / len(sample) if tile in sample else 1 for tile, key in keys.items() if key}
    copies = Counter(keys.values())
    solved = {tile: times if copies[keys[tile]] == 1 else 1 / copies[keys[tile]] for tile, times in stands_for.items()}
    whole_px, own_px = (
        sum(times * math.prod(tile.core.shape) for tile, times in one.items()) for one in (stands_for, solved)
    )
    window_nm2 = sum(times * grid.box_nm(tile.window).area() for tile, times in solved.items())
    # Outside arrays and planes, equal tiles are solved once but are each verified.
    verified_nm2 = sum(
        grid.box_nm(tile.window).area() * (stands_for if tile in sample else solved)[tile] for tile in solved
    )

    distinct = list({keys[tile]: tile for tile in solved}.values())
    samples = distinct[:: math.ceil(len(distinct) / _SAMPLES) or 1]
    edge_nm = (
        sum(plan.shapes.clipped(grid.core_nm(tile)).merged().perimeter() for tile in samples) * plan.shapes.unit_nm
    )
    edge_per_px = edge_nm / grid.node.resolution_nm / max(sum(math.prod(tile.core.shape) for tile in samples), 1)
    edge_bytes = _BYTES["traced" if plan.model.model.supports_curvilinear else "moved"]
    packing = _OASIS_SHARE if plan.spec.mask.format == pb.FILE_FORMAT_OASIS else 1
    return pb.Estimate(
        tiles_occupied=round(sum(stands_for.values())),
        tiles_distinct=round(sum(solved.values())),
        distinct_share=own_px / max(whole_px, 1),
        core_seconds=sum(
            one.cost_s_per_nm2 * (verified_nm2 if one is job.findings else window_nm2) for one in graph.products
        ),
        mask_bytes=round(edge_per_px * (whole_px if plan.spec.mask.flat else own_px) * edge_bytes * packing),
    )
