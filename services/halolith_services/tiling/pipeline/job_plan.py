"""Everything needed to run one job."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property

import klayout.db as db

from halolith.v1 import inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.node import MaskRules
from halolith_services.tiling.calls.orders import Order
from halolith_services.tiling.layouts.biased import biased
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.layouts.selection import Shapes
from halolith_services.tiling.layouts.targets import target_raster
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.tiles.grid import Area, Grid, Tile

_RIM_RESOLUTIONS = 3


@dataclass(frozen=True)
class Task:
    spec: pb.JobSpec
    """With the model's name and settings filled in."""
    model: inference_pb2.DescribeModelResponse
    grid: Grid
    shapes: Shapes
    extent_nm: db.DBox
    """The region, or else that of the shapes."""
    input_cell: bytes
    """Its name, as the file has it."""

    @cached_property
    def style(self) -> PolygonRules:
        rules = self.grid.node.mask_rules if self.model.wants_repair else MaskRules()
        return PolygonRules.of(self.grid, rules, self.spec.mask, self.moved)

    @cached_property
    def form(self) -> OutputFormat:
        return OutputFormat.of(self.spec.mask, self.grid.node, self.style.grid_nm, self.shapes.layer)

    @cached_property
    def cell(self) -> bytes:
        """The name of the mask's cell: the input's, as far as the format allows, or else one that is free beside it."""
        if not self.spec.mask.keep_layout:
            return self.form.format.allowed_name(self.input_cell)
        name = re.sub(r"[^\w$]", "_", self.shapes.cell.name, flags=re.ASCII) + "_MASK"
        return self.shapes.layout.unique_cell_name(name).encode()

    @property
    def moved(self) -> bool:
        return ends_with_moves(self.model, self.spec) and not self.grid.blended

    @property
    def mendable(self) -> bool:
        """Blended windows are for older scripts, and are joined as they always were."""
        return self.model.can_mend and not self.grid.blended

    @property
    def rim_px(self) -> int:
        """To be mended, a tile keeps a rim of its halo, which shows where its neighbours differ from it."""
        return math.ceil(_RIM_RESOLUTIONS * self.grid.node.resolution_nm / self.grid.pixel_nm) if self.mendable else 0

    def with_context(self, tile: Tile) -> Tile:
        """A tile whose window is wide enough to move a mended mask's edges in. A short halo would undo the mending."""
        return replace(tile, window=tile.window + tile.core.grown(0 if self.grid.periodic else self.rim_px))

    @property
    def spill_px(self) -> int:
        """How far past a region a mask is kept until its edges have moved, so that the cut is none of them."""
        if not (self.moved and self.grid.clip_nm) or self.grid.periodic:
            return 0
        return min(2 * self.style.span_px + 1, self.rim_px, self.grid.plan.halo_px)

    @cached_property
    def aim(self) -> Polygons:
        """What the resist should be: the drawing, less what the etch will add."""
        return biased(self.shapes, -self.grid.node.etch_bias_nm, self.grid.period_nm)

    @property
    def beyond_nm(self) -> float:
        """How far outlines reach past a window: so far that its own edges do not notice the cut."""
        return self.grid.node.resolution_nm

    def target(self, window: Area) -> Raster | None:
        return target_raster(self.aim, self.grid.box_nm(window), self.grid.pixel_nm)

    def repeated(self, tile: Tile) -> bool:
        """Whether a tile lies in an array, or inside one large shape."""
        return self.grid.repeats_at(tile) or self.shapes.fills(self.grid.box_nm(tile.window))

    def likeness(self, tile: Tile) -> tuple[object, ...]:
        """Tiles for which this is equal are sent equal orders."""
        if not self.repeated(tile):
            return tile.row, tile.column
        signature = self.aim.signature(self.grid.box_nm(tile.window).enlarged(self.beyond_nm, self.beyond_nm))
        phase_nm = self.style.origin(self.grid, tile.window)[1] if self.moved else None
        return signature, self.grid.kept(tile).within(tile.window), self._phase_px(tile.window, tile), phase_nm

    def order(self, window: Area, keep: Area, target: Raster, home: Tile | None = None, rim_px: int = 0) -> Order:
        """The model's lattices are those of the tile `home`."""
        phase_x_px, phase_y_px = self._phase_px(window, home)
        header = inference_pb2.CorrectTileHeader(
            window=self.grid.window_message(window, keep),
            model=self.spec.model,
            writer=self.spec.mask.writer or inference_pb2.WRITER_MBMW,
            phase_x_px=phase_x_px,
            phase_y_px=phase_y_px,
            fingerprint=self.model.fingerprint,
            layout_tag=self._layout_tag,
            rim_px=rim_px,
        )
        if not self.model.wants_outline:
            return Order(header, target)
        return Order(header, target, tuple(self.aim.outline(self.grid.box_nm(window), self.beyond_nm).chunks()))

    def _phase_px(self, window: Area, home: Tile | None) -> tuple[int, int]:
        x, y = (self.grid.columns[home.column].anchor_px, self.grid.rows[home.row].anchor_px) if home else (0, 0)
        return (window.x0 - x) % self.model.alignment_px, (window.y0 - y) % self.model.alignment_px

    @cached_property
    def _layout_tag(self) -> str:
        grid = (self.grid.whole, self.grid.pixel_nm, self.grid.plan.tile_size_px, self.grid.plan.halo_px)
        return f"{self.spec.layout.layout_id} {self.shapes.cell.name} {self.shapes.layer} {grid}"


def ends_with_moves(model: inference_pb2.DescribeModelResponse, spec: pb.JobSpec) -> bool:
    own = model.moving == inference_pb2.MOVING_OWN_EDGES and spec.mask.writer == inference_pb2.WRITER_VSB
    return own or model.moving == inference_pb2.MOVING_DRAWN_EDGES
