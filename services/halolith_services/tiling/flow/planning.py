"""From what a caller asks to a plan and a graph: inference describes the model, and the halo planner lays the tiles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from math import isclose

from halolith.contract.wire import DEFAULT_MODEL
from halolith.errors import NotFoundError, require
from halolith.options.correction import require_bounds
from halolith.v1 import halo_pb2, inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_from, box_message, transposed
from halolith_services.geometry.polygons import Polygons, Repeat
from halolith_services.geometry.types import BoxNm
from halolith_services.process.messages import chosen_node, given, node_message
from halolith_services.process.node import MaskRules, ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.earlier_releases import keep_tile_size
from halolith_services.tiling.flow.areas import Areas, apart_from
from halolith_services.tiling.flow.colours import overlay_nm, require_colourable
from halolith_services.tiling.flow.job_plan import JobPlan, ends_with_moves
from halolith_services.tiling.flow.products import Target
from halolith_services.tiling.layouts.library import Library, work_area
from halolith_services.tiling.layouts.survey import FeatureSurvey
from halolith_services.tiling.maskfile.keep_layout import changes_on_keeping
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.grid import Grid, plan_request
from halolith_services.tiling.tiles.target import Marked
from halolith_services.tiling.verify.check import Check
from halolith_services.tiling.verify.grids import fine_request, repeats_of_mask

MAX_SHARDS = 100_000


class Planning:
    """Plans work over the uploaded layouts, with the help of the other two services."""

    def __init__(self, library: Library, peers: Peers, store: Store) -> None:
        self.library, self.peers, self.store = library, peers, store

    def job(self, spec: pb.JobSpec, cancellation: Cancellation) -> JobPlan:
        """The plan of a job. Whatever could not be written or verified is refused here, before any solving."""
        index, count = spec.shard.index, spec.shard.count
        require(
            not spec.HasField("shard") or index < count <= MAX_SHARDS,
            "shard",
            f"there is no shard {index} of {count}: indices run from 0, and the count is at most {MAX_SHARDS:,}",
        )
        require_bounds(spec)
        spec = deepcopy(spec)
        spec.layout.CopyFrom(self.library.with_colours(spec.layout, spec.exposures, apart=apart_from(spec)))
        shapes = self.library.shapes(spec.layout, apart=apart_from(spec))
        extent_nm = work_area(shapes, spec.layout, period_nm=spec.tiling.periodic_nm)
        model, request = self.tiles_request(spec, cancellation, extent_nm)
        tiles = self.peers.plan(request)
        grid = Grid(tiles)
        areas = Areas.of(self.library, spec, shapes, grid.node)
        reach_nm = sum((one.extent_nm for one in (areas.base, areas.fixed) if one), extent_nm)
        if not (grid.clip_nm or reach_nm.inside(grid.box_nm(grid.whole).enlarged(grid.node.resolution_nm / 2))):
            request.extent.CopyFrom(box_message(reach_nm))
            tiles = self.peers.plan(request)
        exposures = max(spec.exposures.count, 1)
        if repeats := shapes.repeats(extent_nm, tiles.tile_size_px * tiles.pixel_nm) if exposures == 1 else []:
            tiles = self._cut_for(request, repeats)
        spec.model.name = model.model.name
        spec.model.settings.update(model.settings)
        name, limits = self.library.raw_name(spec.layout, shapes.cell.name), self.limits(spec.layout, grid.node)
        drawing = shapes, shapes, repeats, extent_nm, name, areas, limits, self.library.waived(spec.layout)
        plan = _keeping(JobPlan(spec, model, Grid(tiles), *drawing))
        require(
            not (plan.grid.blended and model.moving == inference_pb2.MOVING_DRAWN_EDGES),
            "tiling.overlap_px",
            f"{model.model.name} gives polygons, which cannot be blended: leave out the overlap",
        )
        require(
            not (spec.mask.writer == inference_pb2.WRITER_PIXELS and model.moving == inference_pb2.MOVING_DRAWN_EDGES),
            "mask.writer",
            f"{model.model.name} gives polygons, which do not keep to pixels: use the default model",
        )
        epe_limit_nm(spec, plan.grid.node.resolution_nm)
        tiles.warnings.extend(_changes_on_writing(plan, self.library))
        tiles.warnings.extend([*self.library.warnings(spec.layout, shapes=shapes), *areas.warnings(spec)])
        tiles.warnings.extend(self.library.colour_warnings(spec.layout, spec.exposures, shapes))
        survey = FeatureSurvey(shapes, extent_nm, grid.node.resolution_nm, plan.target.drawn.width_nm)
        require_colourable(plan, survey)
        tiles.warnings.extend(survey.warnings(grid.node, tiles.pixel_nm, exposures))
        return plan

    def tiles_request(
        self, spec: pb.JobSpec, cancellation: Cancellation, extent_nm: BoxNm | None = None
    ) -> tuple[inference_pb2.DescribeModelResponse, halo_pb2.PlanTilesRequest]:
        """A job's model as inference describes it, and what to ask the planner for its tiles."""
        require_bounds(spec)
        node = with_mask_rules(spec.node, given(spec.mask, "mrc_nm"))
        choice = inference_pb2.ModelChoice(name=spec.model.name or DEFAULT_MODEL, settings=spec.model.settings)
        asked = inference_pb2.DescribeModelRequest(model=choice, node=node, pixel_nm=given(spec.tiling, "pixel_nm"))
        try:
            model = self.peers.describe(asked, cancellation)
        except NotFoundError:
            if choice.name.islower():
                raise
            asked.model.name = choice.name.lower()
            model = self.peers.describe(asked, cancellation)
        request = plan_request(node, spec.tiling, spec.layout.HasField("region"), extent_nm, model.receptive_field_px)
        request.model_name, request.alignment_px = model.model.name, model.alignment_px
        request.keep_alignment = ends_with_moves(model, spec)  # neighbours must cut their edges alike
        if model.earlier_targets:
            keep_tile_size(request, self.peers.plan)
        return model, request

    def model(self, plan: JobPlan) -> Model:
        """A job's model, ready to be called."""
        grid, shapes = plan.grid, plan.source
        tiles = (grid.whole, grid.pixel_nm, grid.plan.tile_size_px, grid.plan.halo_px)
        layout_tag = f"{plan.spec.layout.layout_id} {shapes.cell.name} {shapes.layer} {tiles}"  # names checkpoints
        return Model(self.peers, grid, plan.spec, plan.model, layout_tag)

    def within(self, plan: JobPlan, request: halo_pb2.PlanTilesRequest, shapes: Polygons, box_nm: BoxNm) -> JobPlan:
        """A job's plan for other shapes, in a box where its mask ends. The `request` is the one for its own tiles."""
        asked = halo_pb2.PlanTilesRequest(extent=box_message(box_nm), clip_to_extent=True)
        asked.MergeFrom(request)
        tiles = self.peers.plan(asked)
        if repeats := shapes.repeats(box_nm, plan.grid.plan.tile_size_px * tiles.pixel_nm):
            tiles = self._cut_for(asked, repeats)
        return replace(plan, grid=Grid(tiles), shapes=shapes, repeats=repeats, extent_nm=box_nm)

    def grid(self, request: halo_pb2.PlanTilesRequest, repeats: Sequence[Repeat] = ()) -> Grid:
        """The grid that the planner lays for a request, over a layout with some repeats."""
        return Grid(self.peers.plan(_with_repeats(request, repeats)))

    def check(self, plan: JobPlan, judged_nm: BoxNm | None = None) -> Check:
        """The check of a plan's mask, or of what lies in a box that the mask reaches far beyond."""
        grid, spec = plan.grid, plan.spec
        node, tiling = process_pb2.NodeChoice(custom=grid.plan.node), spec.tiling if grid.periodic else None
        clip = spec.layout.HasField("region") or judged_nm is not None
        asked = fine_request(node, tiling, judged_nm or plan.extent_nm, clip, grid.box_nm(grid.whole))
        fine = self.grid(asked, repeats_of_mask(grid, plan.repeats))
        target = Target.of(plan.target.drawn, plan.waived, fine.node, fine.period_nm, plan.limits)
        limit_nm, apart_nm = given(spec, "epe_limit_nm"), overlay_nm(spec.exposures, fine.node)
        return Check(target, fine, limit_nm, cut_off=judged_nm is None, maps=False, overlay_nm=apart_nm)

    def _cut_for(self, request: halo_pb2.PlanTilesRequest, repeats: Sequence[Repeat]) -> halo_pb2.Plan:
        """Tiles that repeat. In a slanted array they lie as far apart as its sides move, so that those repeat too."""
        tiles = self.peers.plan(_with_repeats(deepcopy(request), repeats))

        def leaning(one: Repeat) -> Repeat:
            steps_px = (span.repeat_px for span in (tiles.columns if one.axis else tiles.rows))
            pitches = one.lean * max(steps_px) * tiles.pixel_nm / one.pitch_nm
            fits = 1 < pitches < tiles.tile_size_px * tiles.pixel_nm / one.pitch_nm and isclose(pitches, round(pitches))
            return replace(one, pitch_nm=round(pitches) * one.pitch_nm) if fits else one

        leant = list(map(leaning, repeats))
        return tiles if leant == repeats else self.peers.plan(_with_repeats(request, leant))

    def limits(self, selection: pb.LayoutSelection, node: ProcessNodeConfig, field: str = "layout") -> list[Marked]:
        """A selection's marker layers, each with the EPE limit within it."""
        for marker, limit_nm in selection.epe_limits_nm.items():
            require(
                0 < limit_nm <= node.resolution_nm,
                f"{field}.epe_limits_nm",
                f"the EPE limit in {marker} must be above 0, and at most {node.resolution_nm:.0f} nm",
            )
        return self.library.limits(selection, field)


def _keeping(plan: JobPlan) -> JobPlan:
    """The plan with a mask grid that holds the polygons which it keeps, and by default on its base mask's layers."""
    areas, options = plan.areas, plan.spec.mask
    if not (areas.base or areas.as_drawn):
        return plan
    require(not plan.grid.blended, "tiling.overlap_px", "blended windows keep no shapes as they are: use a halo")
    if not options.HasField("grid_nm"):
        options.grid_nm = areas.grid_nm(plan.stitching.rules.grid_nm)
    if areas.base and not options.layer:
        options.layer, *assists = areas.base_note.layers if areas.base_note else ["{}/{}".format(*areas.base.layer)]
        options.assist_layer = options.assist_layer or "".join(assists[: not options.HasField("invert")])
    return replace(plan)


def with_mask_rules(choice: process_pb2.NodeChoice, mrc_nm: float | None) -> process_pb2.NodeChoice:
    """A node with one length for all its mask rules, if that is given."""
    if mrc_nm is None:
        return choice
    node = replace(chosen_node(choice), mask_rules=MaskRules.square(mrc_nm))
    return process_pb2.NodeChoice(custom=node_message(node))


def epe_limit_nm(request: pb.JobSpec | pb.EvaluateMaskRequest, resolution_nm: float) -> float | None:
    """The EPE limit that a request gives in place of its node's, if it gives one."""
    limit_nm = given(request, "epe_limit_nm")
    require(
        limit_nm is None or 0 < limit_nm <= resolution_nm,
        "epe_limit_nm",
        f"the EPE limit must be above 0, and at most {resolution_nm:.0f} nm",
    )
    return limit_nm


def _changes_on_writing(plan: JobPlan, library: Library) -> Iterator[str]:
    """Warnings of what the mask file cannot hold as it is."""
    require(
        plan.output.frame is None or plan.extent_nm.to_itype(plan.output.grid_nm).inside(plan.output.frame),
        "mask.invert",
        "the frame must hold the whole drawing, which spans {0.left:g},{0.bottom:g},{0.right:g},{0.top:g} µm".format(
            plan.extent_nm * 1e-3
        ),
    )
    if plan.spec.mask.keep_layout:
        yield from changes_on_keeping(library.whole(plan.spec.layout), plan.output)
    elif plan.cell != plan.input_cell:
        name = plan.source.cell.name
        yield f"{plan.output.format.NAME} cannot hold the name {name!r}: it becomes {plan.cell.decode()}"


def _with_repeats(request: halo_pb2.PlanTilesRequest, repeats: Sequence[Repeat]) -> halo_pb2.PlanTilesRequest:
    for one in repeats:
        box, whole = (transposed(its) if one.axis else its for its in (one.box_nm, box_from(request.extent)))
        along = request.row_repeats if one.axis else request.column_repeats
        beside_nm = max(whole.height() - box.height(), 0)
        along.add(start_nm=box.left, stop_nm=box.right, pitch_nm=one.pitch_nm, beside_nm=beside_nm)
    return request
