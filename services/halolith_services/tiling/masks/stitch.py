"""Joining tiles into one mask, in a single pass.

Tiles are joined as pixels, before any polygon exists, so a contour has no seam to cross. Writing lags the tiles
by a few pixels: each new core is set beside the unwritten strips of its lower and left neighbours, that patch is
repaired and traced, and the part of it that no later tile can affect is written.
"""

from __future__ import annotations

from typing import IO

import klayout.db as db
import numpy as np

from halolith.errors import require
from halolith.v1 import inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.node import MaskRules
from halolith_services.tiling.grid import Area, Grid, TilePlace
from halolith_services.tiling.masks.repair import Patch, Repairer, look_ahead_px, rule_span_px
from halolith_services.tiling.masks.writer import MAX_VERTICES, PolygonWriter
from halolith_services.tiling.masks.written import WrittenMask

MAX_RULE_PX = 64


def require_repairable(rules: MaskRules, pixel_nm: float) -> None:
    require(
        rule_span_px(rules, pixel_nm) <= MAX_RULE_PX,
        "mask.mrc_nm",
        f"the mask rules span more than {MAX_RULE_PX} pixels of {pixel_nm:g} nm: give them at wafer scale",
    )


class Stitcher:
    """Give it every tile's core in the grid's order, then `finish`."""

    def __init__(
        self,
        grid: Grid,
        rules: MaskRules,
        options: pb.MaskOptions,
        file: IO[bytes],
        layer: tuple[int, int],
        cell: str = "MASK",
    ) -> None:
        require_repairable(rules, grid.pixel_nm)
        manhattan = options.writer == inference_pb2.WRITER_VSB
        self._grid, self._whole = grid, grid.whole
        self._repairer = Repairer.of(grid, rules, manhattan)
        self._tracer, self._span = self._repairer.tracer, self._repairer.span_px
        self._ahead, self._lattice = look_ahead_px(rules, grid.pixel_nm), self._tracer.lattice_px
        self._writer = PolygonWriter(file, options.format, cell, layer, self._tracer.grid_nm, count_shots=manhattan)
        self._below: dict[int, tuple[Area, Raster]] = {}
        self._next_below: dict[int, tuple[Area, Raster]] = {}
        self._left: tuple[Area, Raster] | None = None
        self._unfinished: list[db.Polygon] = []
        self._violations_left = 0

    def add(self, tile: TilePlace, core: Raster | None) -> None:
        """`core` is None for an empty tile."""
        own, block = self._own_and_block(tile)
        area = Area(block.x0 - self._lattice, block.y0 - self._lattice, own.x1, own.y1)
        if tile.column == 0:
            self._below, self._next_below = self._next_below, {}
        strips = self._strips_below(tile.column, area) + ([self._left] if self._left else [])
        self._left = None
        if core is not None and self._grid.periodic:
            strips.append((tile.core.grown(1), np.pad(core, 1, "wrap")))
        elif core is not None:
            strips.append((tile.core, core))

        polygons = db.Region()
        if any(values.any() for _, values in strips):
            patch = self._assembled(area, block, strips)
            zone = Area(block.x0 - self._span, block.y0 - self._span, own.x1 - self._span - 2, own.y1 - self._span - 2)
            polygons, left = self._repairer.clean_polygons(patch, zone)
            self._violations_left += sum(self._tracer.box(block).contains(fault.centre) for fault in left)
            self._hand_on(tile, patch, block)
        self._write(polygons, self._tracer.box(block))

    def finish(self) -> pb.MaskSummary:
        self._writer.add(self._unfinished)
        summary = self._writer.finish()
        summary.violations_left = self._violations_left
        return summary

    def written(self) -> WrittenMask:
        """After `finish`, and for as long as the file is open."""
        return self._writer.written()

    def _own_and_block(self, tile: TilePlace) -> tuple[Area, Area]:
        """The core, with empty field added where it ends the grid; and the lattice cells that it completes."""
        whole, core, spare = self._whole, tile.core, self._ahead + self._lattice + 2
        x0, y0 = core.x0 - spare * (core.x0 == whole.x0), core.y0 - spare * (core.y0 == whole.y0)
        x1, y1 = core.x1 + spare * (core.x1 == whole.x1), core.y1 + spare * (core.y1 == whole.y1)
        lagging = ((bound - self._ahead) // self._lattice * self._lattice for bound in (x0, y0, x1, y1))
        return Area(x0, y0, x1, y1), Area(*lagging)

    def _assembled(self, area: Area, block: Area, strips: list[tuple[Area, Raster]]) -> Patch:
        patch = Patch(area, np.zeros(area.shape, np.float32), np.ones(area.shape, bool))
        for place, values in strips:
            patch.part(place).values[:] = values[(place & area).within(place)]
        # A curve's last written cells hang on the pixel line that bounds them, so that line is fixed too.
        line = 0 if self._tracer.manhattan else 1
        patch.part(Area(area.x0, area.y0, area.x1, block.y0 + line)).editable[:] = False
        patch.part(Area(area.x0, area.y0, block.x0 + line, block.y1 + line)).editable[:] = False
        return patch

    def _hand_on(self, tile: TilePlace, patch: Patch, block: Area) -> None:
        """Keep the strips that the next tile and the next row need, with their repairs."""
        area = patch.area
        above = Area(area.x0, block.y1 - self._lattice, area.x1, area.y1)
        self._next_below[tile.column] = (above, patch.part(above).values.copy())
        if tile.column + 1 < len(self._grid.plan.columns):
            beside = Area(block.x1 - self._lattice, area.y0, area.x1, area.y1)
            self._left = (beside, patch.part(beside).values.copy())

    def _strips_below(self, column: int, area: Area) -> list[tuple[Area, Raster]]:
        """In the order they were made, since later patches repair the ends of earlier ones."""
        found = []
        for later in range(column, len(self._grid.plan.columns)):
            if self._own_and_block(self._grid.at(0, later))[1].x0 - self._lattice >= area.x1:
                break
            if later in self._below:
                found.append(self._below[later])
        return found

    def _write(self, polygons: db.Region, block: db.Box) -> None:
        """Join the block's polygons to those that ended at its sides, and write whatever can grow no more."""
        inner = block.enlarged(-1, -1)
        whole, cut, waiting = list[db.Polygon](), db.Region(), list[db.Polygon]()
        polygon: db.Polygon
        for polygon in polygons.each() if block.area() else ():
            if polygon.bbox().inside(inner):
                whole.append(polygon)
            else:
                cut.insert(polygon)
        cut &= db.Region(block)
        for polygon in self._unfinished:
            if polygon.bbox().touches(block):
                cut.insert(polygon)
            else:
                waiting.append(polygon)
        for polygon in cut.merged().each():
            box = polygon.bbox()
            may_grow = box.top >= block.top or (box.right >= block.right and box.top >= block.bottom)
            # One that must be cut anyway is let go, or a mesh would stay in memory to the end.
            (waiting if may_grow and polygon.num_points() < 4 * MAX_VERTICES else whole).append(polygon)
        self._unfinished = waiting
        self._writer.add(polygon for polygon in whole if polygon.area())
