"""From what a caller asks to a grid: inference describes the model, and the halo planner lays the tiles."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import klayout.db as db

from halolith.errors import NotFoundError, require
from halolith.v1 import halo_pb2, inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import DEFAULT_MODEL
from halolith_services.process.messages import chosen_node, given, node_message
from halolith_services.process.node import MaskRules
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.layouts.polygons import Polygons, Repeat
from halolith_services.tiling.layouts.survey import feature_warnings
from halolith_services.tiling.maskfile.formats import Gdsii
from halolith_services.tiling.maskfile.keep_layout import refinement, renamed_in_gdsii
from halolith_services.tiling.pipeline.job_plan import Task, ends_with_moves
from halolith_services.tiling.storage.library import Library, work_area
from halolith_services.tiling.tiles.grid import Grid, box_message

MAX_SHARDS = 100_000


def with_mask_rules(choice: process_pb2.NodeChoice, mrc_nm: float | None, field: str) -> process_pb2.NodeChoice:
    if mrc_nm is None:
        return choice
    require(0 <= mrc_nm < 1e6, field, f"mrc_nm must be zero or a positive length, not {mrc_nm:g}")
    return process_pb2.NodeChoice(
        custom=node_message(replace(chosen_node(choice), mask_rules=MaskRules.square(mrc_nm)))
    )


def epe_limit_nm(request: pb.JobSpec | pb.EvaluateMaskRequest, resolution_nm: float) -> float | None:
    """The EPE limit that a request gives in place of its node's, if it gives one."""
    limit_nm = given(request, "epe_limit_nm")
    require(
        limit_nm is None or 0 < limit_nm <= resolution_nm,
        "epe_limit_nm",
        f"the EPE limit must be above 0, and at most {resolution_nm:.0f} nm",
    )
    return limit_nm


class Planning:
    def __init__(self, library: Library, peers: Peers) -> None:
        self._library, self._peers = library, peers

    def task(self, spec: pb.JobSpec, cancellation: Cancellation) -> Task:
        index, count = spec.shard.index, spec.shard.count
        require(
            not spec.HasField("shard") or index < count <= MAX_SHARDS,
            "shard",
            f"there is no shard {index} of {count}: indices run from 0, and the count is at most {MAX_SHARDS:,}",
        )
        shapes = self._library.shapes(spec.layout)
        extent_nm = work_area(shapes, spec.layout)
        model, plan = self.plan(spec, cancellation, shapes, extent_nm)
        filled = pb.JobSpec()
        filled.CopyFrom(spec)
        filled.model.name = model.model.name
        filled.model.settings.update(model.settings)
        task = Task(filled, model, Grid(plan), shapes, extent_nm, self._library.raw_name(spec.layout, shapes.cell.name))
        require(
            not (task.grid.blended and model.moving == inference_pb2.MOVING_DRAWN_EDGES),
            "tiling.overlap_px",
            f"{model.model.name} gives polygons, which cannot be blended: leave out the overlap",
        )
        # The check comes last, but what it cannot do is refused before any solving.
        epe_limit_nm(spec, task.grid.node.resolution_nm)
        self._library.waived(spec.layout)
        plan.warnings.extend(_changes_on_writing(task))
        plan.warnings.extend(self._library.warnings(spec.layout))
        plan.warnings.extend(feature_warnings(shapes, extent_nm, task.grid.node, plan.pixel_nm))
        return task

    def plan(
        self,
        spec: pb.JobSpec,
        cancellation: Cancellation,
        shapes: Polygons | None = None,
        extent_nm: db.DBox | None = None,
    ) -> tuple[inference_pb2.DescribeModelResponse, halo_pb2.Plan]:
        node = with_mask_rules(spec.node, given(spec.mask, "mrc_nm"), "mask.mrc_nm")
        choice = inference_pb2.ModelChoice(name=spec.model.name or DEFAULT_MODEL, settings=spec.model.settings)
        asked = inference_pb2.DescribeModelRequest(model=choice, node=node, pixel_nm=given(spec.tiling, "pixel_nm"))
        try:
            model = self._peers.describe(asked, cancellation)
        except NotFoundError:
            if choice.name.islower():
                raise
            asked.model.name = choice.name.lower()
            model = self._peers.describe(asked, cancellation)
        request = plan_request(node, spec.tiling, spec.layout.HasField("region"), extent_nm, model.receptive_field_px)
        request.model_name, request.alignment_px = model.model.name, model.alignment_px
        request.keep_alignment = ends_with_moves(model, spec)  # neighbours must cut their edges alike
        plan = self._peers.plan(request)
        if shapes and extent_nm and (repeats := shapes.repeats(extent_nm, plan.tile_size_px * plan.pixel_nm)):
            plan = self._peers.plan(with_repeats(request, repeats))
        return model, plan

    def grid(self, request: halo_pb2.PlanTilesRequest) -> Grid:
        return Grid(self._peers.plan(request))


def _changes_on_writing(task: Task) -> Iterator[str]:
    """Whatever cannot be written at all is refused here, before any solving."""
    shapes, form = task.shapes, task.form
    if not task.spec.mask.keep_layout:
        if task.cell != task.input_cell:
            yield f"{form.format.NAME} cannot hold the name {shapes.cell.name!r}: it becomes {task.cell.decode()}"
        return
    if (finer := refinement(shapes.layout, form)) > 1:
        yield (
            f"the layout's unit goes from {shapes.unit_nm:g} to {shapes.unit_nm / finer:g} nm, to hold the mask: "
            f"no shape moves, and a mask grid of {shapes.unit_nm:g} nm would keep the unit"
        )
    if isinstance(form.format, Gdsii) and (odd := renamed_in_gdsii(shapes.layout)):
        yield f"{len(odd):,} cell names, such as {odd[0]!r}, get a $ for each odd character: OASIS keeps them"


def plan_request(
    node: process_pb2.NodeChoice,
    options: halo_pb2.TilingOptions,
    clip: bool,
    extent_nm: db.DBox | None,
    field_px: float = 0,
) -> halo_pb2.PlanTilesRequest:
    return halo_pb2.PlanTilesRequest(
        node=node,
        receptive_field_px=min(math.ceil(field_px), 1 << 20),
        extent=box_message(extent_nm) if extent_nm else None,
        clip_to_extent=clip,
        options=options,
    )


def with_repeats(request: halo_pb2.PlanTilesRequest, repeats: Sequence[Repeat]) -> halo_pb2.PlanTilesRequest:
    for one in repeats:
        box, along = one.box_nm, request.row_repeats if one.axis else request.column_repeats
        start_nm, stop_nm = (box.bottom, box.top) if one.axis else (box.left, box.right)
        along.add(start_nm=start_nm, stop_nm=stop_nm, pitch_nm=one.pitch_nm)
    return request
