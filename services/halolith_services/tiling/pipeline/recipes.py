"""Which steps a job has, and an evaluation."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

from halolith.errors import InputError, require
from halolith.v1 import halo_pb2, inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.version import __version__
from halolith_services.process.messages import chosen_node, given
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.layouts.polygons import Repeat
from halolith_services.tiling.pipeline.checking import Evaluate, Verify
from halolith_services.tiling.pipeline.edges import Meet, Move
from halolith_services.tiling.pipeline.job_plan import Task
from halolith_services.tiling.pipeline.pixels import Blend, Corners, Joining, Seams, Solve, Trace
from halolith_services.tiling.pipeline.planning import Planning, epe_limit_nm, with_mask_rules, with_repeats
from halolith_services.tiling.pipeline.step import REVISION, Step, Work
from halolith_services.tiling.pipeline.writing import Encode
from halolith_services.tiling.storage.library import Library, work_area
from halolith_services.tiling.storage.store import Store, digest
from halolith_services.tiling.tiles.grid import Grid
from halolith_services.tiling.verify.grids import covering, fine_request
from halolith_services.tiling.verify.scorer import Scorer
from halolith_services.tiling.verify.zones import is_cut_off

_RUN_DIGITS = 16  # a batch run is listed under this as its job id


@dataclass(frozen=True)
class JobWork(Work):
    encode: Encode
    verify: Verify | None
    unverified_reason: str


@dataclass(frozen=True)
class Recipes:
    library: Library
    planning: Planning
    store: Store
    peers: Peers

    def of_job(self, task: Task) -> JobWork:
        store, peers, steps = self.store, self.peers, list[Step]()
        if task.model.moving != inference_pb2.MOVING_DRAWN_EDGES:
            steps.append(Solve(task, store, peers))
            if task.grid.blended:
                steps.append(Blend(task.grid, store, steps[-1]))
            joining = Joining(task, store, peers, steps[-1])
            steps += [Seams(joining), Corners(joining)] if len(task.grid) > 1 and task.model.wants_repair else []
            steps.append(Trace(joining))
        if task.moved:
            steps += [move := Move(task, store, peers, steps[-1] if steps else None), Meet(task, store, move)]
        steps.append(encode := Encode(task, store, steps[-1]))

        verify, reason = None, ""
        if not task.spec.skip_verification:
            try:
                steps.append(verify := Verify(self._verifier(task), store, encode))
            except InputError as error:  # the check has finer pixels than the job, and may be over a limit
                reason = str(error)
        spec = pb.JobSpec()
        spec.CopyFrom(task.spec)
        if spec.HasField("shard"):
            spec.shard.index = 0
        return JobWork(_run_of(spec, task.grid, task.model.fingerprint), spec, steps, encode, verify, reason)

    def of_evaluation(self, request: pb.EvaluateMaskRequest) -> tuple[Work, Evaluate]:
        target, mask = self.library.shapes(request.target, "target"), self.library.mask_or_nothing(request.mask, "mask")
        choice = with_mask_rules(request.node, given(request, "mrc_nm"), "mrc_nm")
        resolution_nm = chosen_node(choice).resolution_nm
        limit_nm, waived = epe_limit_nm(request, resolution_nm), self.library.waived(request.target, "target")
        extent_nm, mask_nm = work_area(target, request.target, "target"), mask.extent_nm
        require(
            mask_nm.empty() or mask_nm.overlaps(extent_nm),
            "mask",
            "the mask lies wholly outside the target: both must be in the same coordinates",
        )
        # The grid covers the mask too, unless it is bound to a region or a period.
        in_region = request.target.HasField("region")
        bound = in_region or request.tiling.HasField("periodic_nm")
        covered_nm = extent_nm if bound else covering(chosen_node(choice), extent_nm, mask_nm)
        asked = fine_request(choice, request.tiling, covered_nm, in_region)
        repeats = mask.repeats(covered_nm, asked.options.tile_size_px * asked.options.pixel_nm or resolution_nm)
        grid = self.planning.grid(with_repeats(asked, repeats))
        cut_off = is_cut_off(mask, extent_nm)
        step = Evaluate(Scorer(grid, self.peers, target, waived, cut_off, limit_nm), self.store, mask, target)
        return Work(_run_of(request, grid), request, [step]), step

    def _verifier(self, task: Task) -> Scorer:
        grid, in_region = task.grid, task.spec.layout.HasField("region")
        bound = in_region or grid.periodic
        covered_nm = task.extent_nm if bound else covering(grid.node, task.extent_nm, grid.box_nm(grid.whole))
        tiling = task.spec.tiling if grid.periodic else halo_pb2.TilingOptions()
        asked = fine_request(process_pb2.NodeChoice(custom=grid.plan.node), tiling, covered_nm, in_region)
        fine, limit_nm = self.planning.grid(with_repeats(asked, _repeats_of(grid))), given(task.spec, "epe_limit_nm")
        return Scorer(fine, self.peers, task.shapes, self.library.waived(task.spec.layout), True, limit_nm)


def _repeats_of(grid: Grid) -> list[Repeat]:
    """Those of a grid's tiles, and so of the mask that is made on it."""
    found: list[Repeat] = []
    for axis, tiles in enumerate(
        (
            [grid.at(0, column) for column in range(len(grid.columns))],
            [grid.at(row, 0) for row in range(len(grid.rows))],
        )
    ):
        spans = grid.rows if axis else grid.columns
        for repeat_px, run in groupby(zip(spans, tiles, strict=True), lambda pair: pair[0].repeat_px):
            cores = [tile.core for _, tile in run]
            if repeat_px:  # with the tiles that lead in and out, where the planner makes no cut
                box_nm = grid.box_nm((cores[0] + cores[-1]).grown(repeat_px))
                found.append(Repeat(box_nm, axis, repeat_px * grid.pixel_nm))
    return found


def _run_of(request: pb.JobSpec | pb.EvaluateMaskRequest, grid: Grid, fingerprint: str = "") -> str:
    messages = (one.SerializeToString(deterministic=True) for one in (request, grid.plan))
    return digest(REVISION, __version__, fingerprint, *messages)[:_RUN_DIGITS]
