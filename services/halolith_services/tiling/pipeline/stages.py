"""A job's way from its plan to its verdict. `job_stages` gives the order, and the rest follows in that order.

Each stage says what it calls for a tile, and with what. Those arguments are all that the function may read.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.v1 import inference_pb2
from halolith_services.tiling.calls.model import Model, Moved, Pixels
from halolith_services.tiling.layouts.cutouts import Cutout
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.maskfile.output_format import OutputFormat, Placed, Records
from halolith_services.tiling.pipeline import costs
from halolith_services.tiling.pipeline.graph import Call, Graph, Inputs, Stage, Task
from halolith_services.tiling.pipeline.job_plan import JobPlan
from halolith_services.tiling.stitch import blend, fragments, seams
from halolith_services.tiling.stitch.canvas import Patches
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.grid import Grid, Tile
from halolith_services.tiling.verify.findings import TileFindings
from halolith_services.tiling.verify.scorer import Scorer

Mended = Callable[[Tile, list[Tile]], list[object]]
"""Gives the further arguments that tracing a tile takes where the model mends, given the tiles that it reads."""


@dataclass(frozen=True)
class JobStages:
    """A job's graph, and the stages whose results are wanted in the end."""

    plan: JobPlan
    graph: Graph
    write: Stage
    verify: Stage | None
    scorer: Scorer | None

    def finals(self, among: Mapping[Grid, NDArray[np.bool_]] | None = None) -> list[Task]:
        """The tasks whose results make up the mask file and the verdict, or those `among` some tiles of each grid."""
        wanted = {self.write: (reached := self.plan.grid.marked(self.plan.reached))}
        if self.verify:
            wanted[self.verify] = self.verify.grid.summed_under(self.plan.grid, reached) > 0
        return [
            stage(tile)
            for stage, marks in wanted.items()
            for tile in stage.grid.where(marks & among[stage.grid] if among else marks)
        ]


def job_stages(graph: Graph, plan: JobPlan, model: Model, scorer: Scorer | None) -> JobStages:
    """Add all of a job's stages to a graph. With no `scorer`, the mask is not verified."""
    blocks = None
    if plan.model.moving != inference_pb2.MOVING_DRAWN_EDGES:
        pixels = blended(graph, _solved(graph, plan, model))
        mended = _mended(graph, pixels, plan, model) if plan.mendable else None
        blocks = traced(graph, pixels, plan.stitching, mended, None if plan.moved else plan.beside_assists)
    if blocks is None or plan.moved:
        blocks = _fragments_stitched(graph, _moved(graph, blocks, plan, model), plan)
    records = encoded(graph, blocks, plan.output, plan.stitching, plan.cell_origin)
    # In a flat file, a repeat is still verified once: as the cell that its copies are shifted from.
    written = encoded(graph, blocks, plan.output, plan.stitching) if plan.spec.mask.flat else records
    return JobStages(plan, graph, written, _verified(graph, records, plan, scorer) if scorer else None, scorer)


def _solved(graph: Graph, plan: JobPlan, model: Model) -> Stage:
    """The model's pixels for each tile's core, with a rim of its halo."""

    @graph.stage("solving", plan.grid, Pixels, costs.solving_s(plan.model.iterations), model.name)
    def solve(tile: Tile) -> Call | None:
        drawn = plan.aim.cutout(tile, tile.window)
        return Call(Model.correct, model, drawn, tile.local(plan.grid.kept(tile)), plan.rim_px) if drawn else None

    return solve


def blended(graph: Graph, pixels: Stage) -> Stage:
    """The pixels of each tile's core. Only where windows overlap does that take a stage of its own."""
    if not pixels.grid.blended:
        return pixels

    @graph.stage("blending", pixels.grid, Pixels)
    def blend_core(tile: Tile) -> Call:
        windows = blend.windows_over(pixels.grid, tile)
        solved = Inputs((window, pixels(one)) for one, window in windows.items())
        return Call(blend.blended, tile.core.shape, list(windows.values()), solved)

    return blend_core


def _mended(graph: Graph, pixels: Stage, plan: JobPlan, model: Model) -> Mended:
    """The model's changes along the seams to the left of each tile and below it, and round its lower left junction."""
    grid = plan.grid

    def mending(function: Callable[..., Patches], tile: Tile, tiles: list[Tile], *earlier: Inputs) -> Call:
        return Call(
            function,
            plan.stitching.near(tile, tiles),
            _at(tile, pixels, tiles),
            model,
            plan.context(tile, tiles),
            *earlier,
        )

    @graph.stage("seams", grid, Patches)
    def left_seam(tile: Tile) -> Call | None:
        return mending(seams.mend_seam, tile, grid.around(tile, below=0, after=0)) if tile.column else None

    @graph.stage("seams", grid, Patches)
    def lower_seam(tile: Tile) -> Call | None:
        return mending(seams.mend_seam, tile, grid.around(tile, left=0, after=0)) if tile.row else None

    def seams_near(tile: Tile, after: int) -> list[Inputs]:
        lefts, lowers = grid.around(tile, left=0, after=after), grid.around(tile, below=0, after=after)
        return [_at(tile, left_seam, lefts), _at(tile, lower_seam, lowers)]

    @graph.stage("junctions", grid, Patches)
    def junction(tile: Tile) -> Call | None:
        inner = tile.row and tile.column
        return mending(seams.mend_junction, tile, grid.around(tile, after=0), *seams_near(tile, 0)) if inner else None

    def for_tracing(tile: Tile, tiles: list[Tile]) -> list[object]:
        junctions = _at(tile, junction, grid.around(tile, left=0, below=0))
        return [model, plan.context(tile, tiles), *seams_near(tile, 1), junctions]

    return for_tracing


def traced(
    graph: Graph,
    pixels: Stage,
    stitching: Stitching,
    mended: Mended | None = None,
    drawn: Callable[[Tile], Cutout | None] | None = None,
) -> Stage:
    """Each tile's block: its core as polygons that keep the mask rules. What is `drawn` tells assists apart."""

    @graph.stage("tracing", pixels.grid, Block, costs.TRACING_S)
    def trace(tile: Tile) -> Call:
        tiles = pixels.grid.covering(tile.core.grown(stitching.rules.repair_reach_px + stitching.rules.span_px + 1))
        arguments = drawn and drawn(tile), stitching.near(tile, tiles), _at(tile, pixels, tiles)
        return Call(seams.trace_block, *arguments, *(mended(tile, tiles) if mended else ()))

    return trace


def _moved(graph: Graph, blocks: Stage | None, plan: JobPlan, model: Model) -> Stage:
    """The model's moves of the edges in each window: those of traced `blocks`, or else the drawn ones."""
    grid, rules = plan.grid, plan.stitching.rules

    @graph.stage("moving", grid, Moved, costs.moving_s(None if blocks else plan.model.iterations), model.name)
    def move(tile: Tile) -> Call | None:
        drawn = plan.aim.cutout(tile, window := plan.moving_window(tile))
        x_nm, y_nm = rules.origin(grid, window)[1]
        onto = inference_pb2.MoveOptions(grid_nm=rules.grid_nm, grid_phase_x_nm=x_nm, grid_phase_y_nm=y_nm)
        if blocks is None:
            return Call(Model.move, model, drawn, tile.local(tile.core), onto) if drawn else None
        tiles, origin = grid.covering(window.grown(plan.beyond_px)), rules.origin(grid, tile.core)[0]
        around = Inputs((rules.origin(grid, one.core)[0] - origin, blocks(one)) for one in tiles)
        return Call(fragments.move_traced, blocks(tile), around, plan.stitching.near(tile, tiles), model, drawn, onto)

    return move


def _fragments_stitched(graph: Graph, moves: Stage, plan: JobPlan) -> Stage:
    """Each tile's block, from its own moves and those of its neighbours."""

    @graph.stage("stitching", plan.grid, Block, costs.TRACING_S / 2)
    def stitch(tile: Tile) -> Call:
        tiles = plan.grid.covering(tile.core.grown(plan.beyond_px))
        around = Inputs(((tile.local(one.core), tile.local(plan.moving_window(one))), moves(one)) for one in tiles)
        near = plan.stitching.near(tile, tiles, spilling=False)
        return Call(fragments.stitch_fragments, moves(tile), around, near, plan.beside_assists(tile))

    return stitch


def encoded(
    graph: Graph,
    blocks: Stage,
    output: OutputFormat,
    stitching: Stitching,
    cell_origin: Callable[[Tile], db.Vector | None] = lambda _: None,
) -> Stage:
    """Each block as the file's records. It lies in place, unless it has an origin as a cell."""

    @graph.stage("writing", blocks.grid, Records)
    def encode(tile: Tile) -> Call:
        grid, origin, frame = blocks.grid, stitching.rules.origin(blocks.grid, tile.core)[0], None
        if output.frame is not None:  # only the part near the tile, so that equal tiles get equal keys
            near_nm = grid.box_nm(tile.window.grown(max(tile.window.shape)))
            frame = (output.frame & near_nm.to_itype(output.grid_nm)).moved(-origin)
        shift = origin if cell_origin(tile) is None else db.Vector()
        return Call(OutputFormat.records, output, blocks(tile), shift, frame)

    return encode


def _verified(graph: Graph, records: Stage, plan: JobPlan, scorer: Scorer) -> Stage:
    """The findings in each tile of the check's own grid, on the records as they are read back."""

    @graph.stage("verifying", scorer.grid, TileFindings, costs.VERIFYING_S)
    def verify(tile: Tile) -> Call:
        grid, window_nm = plan.grid, scorer.grid.box_nm(tile.window)
        under = grid.covering(grid.area_of(window_nm).grown(1))
        written = Inputs(
            (Placed(plan.cell_origin(one), grid.core_nm(one).p1 - window_nm.p1), records(one)) for one in under
        )
        return Call(Scorer.verify, scorer, scorer.view(tile), plan.output, written, always=True)

    return verify


def _at(home: Tile, stage: Stage, tiles: list[Tile]) -> Inputs:
    """A stage's results at some tiles, each labelled with its core as seen from another."""
    return Inputs((home.local(one.core), stage(one)) for one in tiles)
