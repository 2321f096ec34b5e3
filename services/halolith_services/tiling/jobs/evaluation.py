"""Scoring any mask, beside its target left as drawn."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, product

import numpy as np

from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.hotspots import describe_hairlines
from halolith_services.geometry.boxes import box_message
from halolith_services.geometry.exposures import Exposures
from halolith_services.geometry.types import PlacementNm
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.flow.evaluation_flows import evaluation_flow
from halolith_services.tiling.flow.graph import Task
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.layouts.library import work_area
from halolith_services.tiling.layouts.origins import other_process
from halolith_services.tiling.layouts.reticles import scale_hint
from halolith_services.tiling.running.executor import Executor
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.parallel import OnProgress
from halolith_services.tiling.verify.findings import TileFindings
from halolith_services.tiling.verify.tally import Tally


def add_up(
    tallies: Sequence[Tally],
    tasks: Sequence[Task],
    executor: Executor,
    at_hand: Mapping[str, bytes],
    places_nm: Sequence[PlacementNm],
) -> None:
    """Add the findings of some tasks to a tally for each mask, once for each place that their grid has in the layout.

    Each distinct one that is not at hand is read once.
    """
    copies = defaultdict(list)
    for task in tasks:
        copies[executor.graph.key(task)].append(task)
    stored = executor.read([own[0] for key, own in copies.items() if key not in at_hand])
    for key, own in copies.items():
        corners_nm = defaultdict[int, list[tuple[float, float]]](list)
        for place_nm, task in product(places_nm, own):
            at = place_nm * task.product.grid.core_nm(task.tile).p1
            corners_nm[place_nm.rot].append((at.x, at.y))
        findings = TileFindings.decode(at_hand[key]) if key in at_hand else next(stored)
        for (tally, found), code in product(zip(tallies, findings or (), strict=False), corners_nm):
            tally.add(found.turned(code) if code else found, np.array(corners_nm[code]))


def evaluate(
    request: pb.EvaluateMaskRequest,
    planning: Planning,
    store: Store,
    workers: Workers,
    cancellation: Cancellation,
    on_progress: OnProgress,
) -> pb.EvaluateMaskResponse:
    """The scores of an uploaded mask, and of its target used as its own mask."""
    flow, library = evaluation_flow(planning, request, on_progress, cancellation), planning.library
    check, mask = flow.scored[-1].check, flow.mask
    planning.peers.solve_stack(check.grid.node, on_progress, cancellation)
    executor = Executor(Results(flow.graph, store), workers, on_progress, cancellation)
    tasks = [one.tasks() for one in flow.scored]
    executor.make(executor.missing(chain(*tasks)))

    target = library.shapes(flow.target, "target")
    extent_nm = work_area(target, request.target, "target")
    corrected, uncorrected = check.tally(extent_nm, (request.seams_x_nm, request.seams_y_nm)), check.tally(extent_nm)
    for one, own in zip(flow.scored, tasks, strict=True):
        add_up([corrected, uncorrected], own, executor, {}, [one.place_nm])
    origin = library.origin(request.mask, "mask")
    metrics = corrected.metrics(request.target.epe_limits_nm, origin.model if origin else None)
    return pb.EvaluateMaskResponse(
        metrics=metrics,
        uncorrected=uncorrected.metrics(request.target.epe_limits_nm),
        extent=box_message(extent_nm),
        node=check.grid.plan.node,
        cell=target.cell.name,
        layer=flow.target.layer,
        exposure_layers=mask.layers if isinstance(mask, Exposures) else (),
        epe_map=corrected.epe_map(),
        epe_at_seams=corrected.at_seams.message(),
        epe_elsewhere=corrected.elsewhere.message(),
        warnings=dict.fromkeys(
            [
                *library.warnings(flow.target, "target"),
                *([] if mask.exposures else library.warnings(request.mask, "mask")),
                *filter(None, [scale_hint(mask.extent_nm, target.extent_nm, check.grid.node.reduction)]),
                *_other_process(origin, check.grid.node),
                *[describe_hairlines(metrics.hairlines)] * bool(metrics.hairlines.count),
            ]
        ),
    )


def _other_process(origin: pb.MaskOrigin | None, node: ProcessNodeConfig) -> list[str]:
    if origin is None or not (made_for := other_process(origin, node)):
        return []
    return [f"the mask was made for {made_for}, and is scored on {node.name} with drawn shapes {node.mask.drawn}"]
