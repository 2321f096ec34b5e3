"""From a job's spec to everything needed to run it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import klayout.db as db

from halolith.errors import require
from halolith.options import DEFAULT_MODEL
from halolith.v1 import halo_pb2, inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.messages import chosen_node, given, node_message
from halolith_services.process.node import MaskRules
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import Area, Grid, box_message
from halolith_services.tiling.layouts.biased import biased
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.layouts.selection import Shapes
from halolith_services.tiling.layouts.survey import feature_warnings
from halolith_services.tiling.layouts.targets import target_raster
from halolith_services.tiling.library import Library, work_area
from halolith_services.tiling.masks.stitch import require_repairable
from halolith_services.tiling.orders import Order
from halolith_services.tiling.peers import Peers

MAX_SHARDS = 100_000

_RIM_RESOLUTIONS = 3


@dataclass(frozen=True)
class Task:
    spec: pb.JobSpec
    """With the model's name and settings filled in."""
    model: inference_pb2.DescribeModelResponse
    grid: Grid
    shapes: Shapes

    @property
    def rules(self) -> MaskRules:
        """What the stitcher holds the mask to."""
        return self.grid.node.mask_rules if self.model.wants_repair else MaskRules()

    @property
    def share(self) -> range:
        """The tiles to solve, by their places in the grid's order. Shards take turns, which evens out their work."""
        return range(self.spec.shard.index, len(self.grid), self.spec.shard.count or 1)

    @property
    def manhattan(self) -> bool:
        return self.spec.mask.writer == inference_pb2.WRITER_VSB

    @property
    def mendable(self) -> bool:
        """Blended windows are for older scripts, and are joined as they always were."""
        return self.model.can_mend and not self.grid.blended

    @property
    def rim_px(self) -> int:
        """To be mended, a tile keeps a rim of its halo, which shows where its neighbours differ from it."""
        return math.ceil(_RIM_RESOLUTIONS * self.grid.node.resolution_nm / self.grid.pixel_nm) if self.mendable else 0

    @cached_property
    def aim(self) -> Polygons:
        """What the resist should be: the drawing, less what the etch will add."""
        return biased(self.shapes, -self.grid.node.etch_bias_nm, self.grid.period_nm)

    def target(self, window: Area) -> Raster | None:
        return target_raster(self.aim, self.grid.box_nm(window), self.grid.pixel_nm)

    def order(self, window: Area, keep: Area, target: Raster, rim_px: int = 0) -> Order:
        header = inference_pb2.CorrectTileHeader(
            window=self.grid.window_message(window, keep),
            model=self.spec.model,
            writer=self.spec.mask.writer or inference_pb2.WRITER_MBMW,
            phase_x_px=window.x0 % self.model.alignment_px,
            phase_y_px=window.y0 % self.model.alignment_px,
            fingerprint=self.model.fingerprint,
            layout_tag=self._layout_tag,
            rim_px=rim_px,
        )
        if not self.model.wants_outline:
            return Order(header, target)
        # Far enough that the cut makes no corner which the window's own edges would notice.
        outline = self.aim.outline(self.grid.box_nm(window), beyond_nm=self.grid.node.resolution_nm)
        return Order(header, target, tuple(outline.chunks()))

    @cached_property
    def _layout_tag(self) -> str:
        grid = (self.grid.whole, self.grid.pixel_nm, self.grid.plan.tile_size_px, self.grid.plan.halo_px)
        return f"{self.spec.layout.layout_id} {self.shapes.cell.name} {self.shapes.layer} {grid}"


def with_mask_rules(choice: process_pb2.NodeChoice, mrc_nm: float | None, field: str) -> process_pb2.NodeChoice:
    if mrc_nm is None:
        return choice
    require(0 <= mrc_nm < 1e6, field, f"mrc_nm must be zero or a positive length, not {mrc_nm:g}")
    return process_pb2.NodeChoice(
        custom=node_message(replace(chosen_node(choice), mask_rules=MaskRules.square(mrc_nm)))
    )


def check_mask_options(options: pb.MaskOptions) -> None:
    require(options.format in pb.FileFormat.values(), "mask.format", f"there is no file format {options.format}")
    require(options.writer in inference_pb2.Writer.values(), "mask.writer", f"there is no writer {options.writer}")


class Planner:
    """Asks inference to describe the model, then asks the halo planner for the plan."""

    def __init__(self, library: Library, peers: Peers) -> None:
        self._library, self._peers = library, peers

    def task(self, spec: pb.JobSpec, cancellation: Cancellation) -> Task:
        check_mask_options(spec.mask)
        index, count = spec.shard.index, spec.shard.count
        require(
            not spec.HasField("shard") or index < count <= MAX_SHARDS,
            "shard",
            f"there is no shard {index} of {count}: indices run from 0, and the count is at most {MAX_SHARDS:,}",
        )
        shapes = self._library.shapes(spec.layout)
        extent_nm = work_area(shapes, spec.layout)
        model, plan = self.plan(spec, extent_nm, cancellation)
        filled = pb.JobSpec()
        filled.CopyFrom(spec)
        filled.model.name = model.model.name
        filled.model.settings.update(model.settings)
        task = Task(filled, model, Grid(plan), shapes)
        require_repairable(task.rules, plan.pixel_nm)
        plan.warnings.extend(feature_warnings(shapes, extent_nm, task.grid.node, plan.pixel_nm))
        return task

    def plan(
        self, spec: pb.JobSpec, extent_nm: db.DBox | None, cancellation: Cancellation
    ) -> tuple[inference_pb2.DescribeModelResponse, halo_pb2.Plan]:
        node = with_mask_rules(spec.node, given(spec.mask, "mrc_nm"), "mask.mrc_nm")
        choice = inference_pb2.ModelChoice(name=spec.model.name or DEFAULT_MODEL, settings=spec.model.settings)
        request = inference_pb2.DescribeModelRequest(model=choice, node=node, pixel_nm=given(spec.tiling, "pixel_nm"))
        model = self._peers.describe(request, cancellation)
        return model, self.grid_plan(
            node, spec.tiling, spec.layout.HasField("region"), extent_nm, model.receptive_field_px, choice.name
        )

    def grid_plan(
        self,
        node: process_pb2.NodeChoice,
        options: halo_pb2.TilingOptions,
        clip: bool,
        extent_nm: db.DBox | None,
        field_px: float = 0,
        model_name: str = "",
    ) -> halo_pb2.Plan:
        return self._peers.plan(
            halo_pb2.PlanTilesRequest(
                node=node,
                model_name=model_name,
                receptive_field_px=min(math.ceil(field_px), 1 << 20),
                extent=box_message(extent_nm) if extent_nm else None,
                clip_to_extent=clip,
                options=options,
            )
        )
