"""Scoring any mask, beside its target left as drawn."""

from __future__ import annotations

from collections.abc import Iterator

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import chosen_node, given
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import box_message
from halolith_services.tiling.library import Library, work_area
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.scoring.scorer import Scorer, plan_scoring
from halolith_services.tiling.task import Planner, with_mask_rules


def evaluate(
    request: pb.EvaluateMaskRequest, library: Library, planner: Planner, peers: Peers, cancellation: Cancellation
) -> Iterator[pb.WatchEvaluationResponse]:
    """Progress, and last of all the scores."""
    target, mask = library.shapes(request.target, "target"), library.shapes(request.mask, "mask")
    choice = with_mask_rules(request.node, given(request, "mrc_nm"), "mrc_nm")
    limit_nm, resolution_nm = given(request, "epe_limit_nm"), chosen_node(choice).resolution_nm
    require(
        limit_nm is None or 0 < limit_nm <= resolution_nm,
        "epe_limit_nm",
        f"the EPE limit must be above 0, and at most {resolution_nm:.0f} nm",
    )
    extent_nm = work_area(target, request.target, "target")
    require(
        mask.extent_nm.overlaps(extent_nm),
        "mask",
        "the mask lies wholly outside the target: both must be in the same coordinates",
    )
    grid = plan_scoring(planner, choice, request.tiling, request.target, extent_nm, mask)
    scorer = Scorer(grid, peers, target, [mask, target], extent_nm, limit_nm, (request.seams_x_nm, request.seams_y_nm))
    for done, total in scorer.run(cancellation):
        yield pb.WatchEvaluationResponse(progress=pb.Progress(step="scoring", done=done, total=total))

    corrected, uncorrected = scorer.tallies
    yield pb.WatchEvaluationResponse(
        scores=pb.EvaluateMaskResponse(
            metrics=corrected.metrics(),
            uncorrected=uncorrected.metrics(),
            extent=box_message(extent_nm),
            node=grid.plan.node,
            cell=target.cell.name,
            epe_map=corrected.epe_map(),
            epe_at_seams=corrected.at_seams.message(),
            epe_elsewhere=corrected.elsewhere.message(),
        )
    )
