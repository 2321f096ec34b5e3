"""What a job will cost, roughly, before it is run. However large the job, only a sample of it is looked at."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from halolith.contract.moves import Floats
from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import given
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.flow.graph import Graph
from halolith_services.tiling.flow.job_flows import Sections
from halolith_services.tiling.flow.job_plan import OutskirtsPlan
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.flow.sections import Section
from halolith_services.tiling.jobs.halo_trials import sufficient_halo_px, try_halos
from halolith_services.tiling.sparse.division import Part
from halolith_services.tiling.tiles.grid import GridTile
from halolith_services.tiling.tiles.parallel import OnProgress

_BYTES = {"traced": 92, "moved": 20}  # of GDSII, for each λ/NA of drawn edge
_BYTES_FOR_A_VERTEX = 8
_OASIS_SHARE = 0.3
_LISTING_SHARE = 0.2  # of the time to check a tile of smooth edges, which it takes to find that one a copy
_STARTING_S, _LISTING_S = 2.0, 0.003  # core-seconds for any job, and for each tile, though it be a copy
_SAMPLED_TILES, _MORE_IF_REPEATED = 300, 12
_LARGEST_PARTS, _OTHER_PARTS, _TILES_OF_A_PART = 6, 8, 9


def planned(
    request: pb.PlanJobRequest, planning: Planning, cancellation: Cancellation, on_progress: OnProgress
) -> pb.PlanJobResponse:
    """The plan that a job would follow, with its cost and any trials of halos."""
    tolerance_nm = given(request, "measure_tolerance_nm")
    if not request.spec.HasField("layout"):
        require(tolerance_nm is None, "spec.layout", "measuring needs a layout")
        return pb.PlanJobResponse(plan=planning.peers.plan(planning.tiles_request(request.spec, cancellation)[1]))
    on_progress("reading", 0, 1)
    plan = planning.job(request.spec, cancellation)
    response = pb.PlanJobResponse(plan=plan.grid.plan)
    response.estimate.CopyFrom(_estimate(Sections(planning, plan, on_progress, cancellation), cancellation))
    if tolerance_nm is not None:
        require(tolerance_nm > 0, "measure_tolerance_nm", "the tolerance must be above 0 nm")
        on_progress("measuring", 0, 1)
        trials = try_halos(plan, planning.model(plan), cancellation)
        response.MergeFrom(
            pb.PlanJobResponse(trials=trials, sufficient_halo_px=sufficient_halo_px(trials, tolerance_nm))
        )
    return response


def _estimate(sections: Sections, cancellation: Cancellation) -> pb.Estimate:
    """The tiles that a run will solve, counted by the very keys that it will use, and the time and size that follow."""
    *others, last = sections.spanning([])
    if isinstance(last.plan, OutskirtsPlan):
        found = _smooth(last, last.plan)
    else:
        found = np.sum([_solved(one, _SAMPLED_TILES, cancellation) for one in (*others, last)], axis=0)
    for part, times in _some_of(sections.parts):
        found += times * _solved(sections.of_part(part), _TILES_OF_A_PART, cancellation)
    occupied, distinct, whole_nm2, own_nm2, core_seconds, size = found
    packing = _OASIS_SHARE if last.plan.spec.mask.format == pb.FILE_FORMAT_OASIS else 1
    return pb.Estimate(
        tiles_occupied=round(occupied),
        tiles_distinct=round(distinct),
        distinct_share=own_nm2 / max(whole_nm2, 1),
        core_seconds=_STARTING_S + core_seconds,
        mask_bytes=round(size * packing),
        parts=sum(len(part.copies) for part in sections.parts),
        parts_distinct=len(sections.parts),
        smooth_edges_nm=last.plan.outskirts.length_nm if isinstance(last.plan, OutskirtsPlan) else 0,
    )


def _some_of(parts: list[Part]) -> Iterator[tuple[Part, float]]:
    """The largest parts, and a few of the others, each with how many it stands for."""
    yield from ((one, 1) for one in parts[:_LARGEST_PARTS])
    others = np.arange(_LARGEST_PARTS, len(parts))
    for alike in np.array_split(others, min(_OTHER_PARTS, len(others))) if len(others) else ():
        middle = parts[alike[len(alike) // 2]]
        yield middle, sum(parts[at].hull.area() for at in alike) / middle.hull.area()


def _smooth(section: Section, plan: OutskirtsPlan) -> Floats:
    """The figures of a die's outskirts, in the order that `_estimate` takes them. A straight run is checked once."""
    core_nm2 = (plan.grid.plan.tile_size_px * plan.grid.pixel_nm) ** 2
    seconds = len(plan.occupied) * core_nm2 * section.products[0].cost_s_per_nm2
    if check := section.findings:
        side_nm = (check.grid.plan.tile_size_px + 2 * check.grid.plan.halo_px) * check.grid.pixel_nm
        tiles = plan.checked(check.grid).sum() * (1 - plan.outskirts.straight_share + _LISTING_SHARE)
        seconds += tiles * side_nm**2 * check.cost_s_per_nm2
    size = _BYTES_FOR_A_VERTEX * plan.outskirts.vertex_count
    return np.array([len(plan.occupied)] * 2 + [len(plan.occupied) * core_nm2] * 2 + [seconds, size])


def _solved(section: Section, most: int, cancellation: Cancellation) -> Floats:
    """The same figures for a section that is solved, from at `most` so many tiles.

    A die has too many parts to look into their tiles, so there only the rows and columns that repeat count as copies.
    """
    plan, grid, graph, keys = section.plan, section.plan.grid, Graph(), dict[GridTile, str]()
    sample, times = grid.sample(plan.holds_anything, most * (1 if section.copies else _MORE_IF_REPEATED))
    # A key takes the time to outline a window, but for one in an array or a plane.
    unlike = [tile for tile in sample if plan.cell_origin(tile) is None]
    stands_for = dict.fromkeys(sample.keys() - set(unlike), times)
    some = np.random.default_rng(0).permutation(len(unlike))[:most]
    stands_for |= {unlike[at]: times * len(unlike) / len(some) for at in some}
    for tile in sorted(stands_for):
        cancellation.check()
        keys[tile] = str(tile) if section.copies else graph.key(section.products[0](tile))
    copies = Counter(keys.values())
    # A key that a sample has once stands for others like it. One that it has twice is probably all there is.
    solved = {tile: stands_for[tile] if copies[key] == 1 else 1 / copies[key] for tile, key in keys.items() if key}
    occupied = {tile: stands_for[tile] * sample[tile] * len(section.places) for tile in solved}
    whole_nm2 = sum(number * grid.core_nm(tile).area() for tile, number in occupied.items())
    own_nm2 = sum(number * grid.core_nm(tile).area() for tile, number in solved.items())
    window_nm2 = sum(number * grid.box_nm(tile.window).area() for tile, number in solved.items())
    # Outside arrays and planes, equal tiles are solved once but are each verified.
    verified_nm2 = sum(
        grid.box_nm(tile.window).area() * (stands_for[tile] if plan.cell_origin(tile) is None else number)
        for tile, number in solved.items()
    )
    seconds = sum(
        one.cost_s_per_nm2 * (verified_nm2 if one is section.findings else window_nm2) for one in section.products
    )
    seconds += _LISTING_S * sum(occupied.values()) / len(section.places)

    distinct = list({keys[tile]: tile for tile in solved}.values())
    cores_nm = [grid.core_nm(tile) for tile in distinct[:: math.ceil(len(distinct) / math.log(most)) or 1]]
    edge_nm = sum(plan.shapes.clipped(one).merged().perimeter() for one in cores_nm) * plan.shapes.unit_nm
    size = edge_nm / grid.node.resolution_nm / max(sum(one.area() for one in cores_nm), 1)
    size *= _BYTES["traced" if plan.model.model.supports_curvilinear else "moved"]
    counts = sum(occupied.values()), sum(solved.values())
    return np.array([*counts, whole_nm2, own_nm2, seconds, size * (whole_nm2 if plan.spec.mask.flat else own_nm2)])
