"""Scoring any mask, beside its target left as drawn."""

from __future__ import annotations

from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.layouts.origins import node_digest
from halolith_services.tiling.pipeline.recipes import Recipes
from halolith_services.tiling.pipeline.schedule import Schedule
from halolith_services.tiling.pipeline.workers import Crew
from halolith_services.tiling.storage.library import work_area
from halolith_services.tiling.tiles.grid import box_message
from halolith_services.tiling.tiles.parallel import OnProgress


def evaluate(
    request: pb.EvaluateMaskRequest, recipes: Recipes, crew: Crew, cancellation: Cancellation, on_progress: OnProgress
) -> pb.EvaluateMaskResponse:
    (work, step), library = recipes.of_evaluation(request), recipes.library
    schedule = Schedule(work, recipes.store, crew)
    schedule.run(lambda outcome, tiles: None, on_progress, cancellation)

    target = library.shapes(request.target, "target")
    extent_nm = work_area(target, request.target, "target")
    corrected = step.scorer.tally(extent_nm, (request.seams_x_nm, request.seams_y_nm))
    step.add_up(schedule.results(step), [corrected, uncorrected := step.scorer.tally(extent_nm)])
    return pb.EvaluateMaskResponse(
        metrics=corrected.metrics(),
        uncorrected=uncorrected.metrics(),
        extent=box_message(extent_nm),
        node=step.grid.plan.node,
        cell=target.cell.name,
        epe_map=corrected.epe_map(),
        epe_at_seams=corrected.at_seams.message(),
        epe_elsewhere=corrected.elsewhere.message(),
        warnings=dict.fromkeys(
            [
                *library.warnings(request.target, "target"),
                *library.warnings(request.mask, "mask"),
                *_other_process(library.origin(request.mask, "mask"), step.grid.node),
            ]
        ),
    )


def _other_process(origin: pb.MaskOrigin | None, node: ProcessNodeConfig) -> list[str]:
    if origin is None or origin.node_digest == node_digest(node):
        return []
    tone = "absorber" if origin.drawn == process_pb2.DRAWN_ABSORBER else "clear"
    made_for = f"{'another version of ' * ((origin.node, tone) == (node.name, node.mask.drawn))}{origin.node}"
    return [
        f"the mask was made for {made_for} with drawn shapes {tone}, "
        f"and is scored on {node.name} with drawn shapes {node.mask.drawn}"
    ]
