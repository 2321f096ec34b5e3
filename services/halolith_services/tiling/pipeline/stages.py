"""A job's way from its plan to its verdict. Each stage says what it calls for a tile, and with what.

solve → (blend) → seams → junctions → trace → (move → stitch fragments) → encode → verify

A model that moves the drawn edges begins at "move". A traced mask goes through "move" only if it is Manhattan.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import klayout.db as db

from halolith.v1 import inference_pb2
from halolith_services.tiling.calls.model import Model, Moved, Pixels
from halolith_services.tiling.layouts.cutouts import Drawing
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.maskfile.output_format import OutputFormat, Placed, Records
from halolith_services.tiling.pipeline.costs import Costs
from halolith_services.tiling.pipeline.graph import Call, Graph, Inputs, Stage, Task
from halolith_services.tiling.pipeline.job_plan import JobPlan
from halolith_services.tiling.stitch import blend, fragments, seams
from halolith_services.tiling.stitch.canvas import Patches
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.grid import Tile
from halolith_services.tiling.verify.findings import TileFindings
from halolith_services.tiling.verify.scorer import Scorer


@dataclass(frozen=True)
class JobStages:
    """A job's graph, and the stages whose results are wanted in the end."""

    plan: JobPlan
    graph: Graph
    write: Stage
    verify: Stage | None
    scorer: Scorer | None

    @cached_property
    def finals(self) -> list[Task]:
        """The tasks whose results make up the mask file and the verdict. Some may have nothing to do."""
        finals = list(map(self.write, self.plan.reached))
        if self.verify and self.scorer:
            finals += map(self.verify, self.scorer.tiles(map(self.plan.grid.core_nm, self.plan.reached)))
        return finals


def job_stages(graph: Graph, plan: JobPlan, model: Model, scorer: Scorer | None) -> JobStages:
    """Add all of a job's stages to a graph. With no `scorer`, the mask is not verified."""
    grid, costs, blocks = plan.grid, Costs.of(plan), None

    if plan.model.moving != inference_pb2.MOVING_DRAWN_EDGES:

        @graph.stage("solving", grid, Pixels, costs.solve, model.name)
        def solve(tile: Tile) -> Call | None:
            drawn = plan.aim.cutout(tile, tile.window)
            return Call(Model.correct, model, drawn, tile.local(grid.kept(tile)), plan.rim_px) if drawn else None

        blocks = traced(graph, solve, plan.stitching, costs.trace, plan, model if plan.mendable else None)

    if plan.moved:
        blocks = _moved(graph, blocks, plan, model, costs)

    assert blocks
    write = encode = encoded(graph, blocks, plan.output, plan.stitching, plan)
    if plan.spec.mask.flat:  # a repeat is verified once, as the cell that its copies in the file are shifted from
        write = encoded(graph, blocks, plan.output, plan.stitching)
    if scorer is None:
        return JobStages(plan, graph, write, None, None)

    @graph.stage("verifying", scorer.grid, TileFindings, costs.verify)
    def verify(tile: Tile) -> Call:
        window_nm = scorer.grid.box_nm(tile.window)
        under = grid.covering(grid.area_of(window_nm).grown(1))
        records = Inputs(
            (Placed(plan.cell_origin(one), grid.core_nm(one).p1 - window_nm.p1), encode(one)) for one in under
        )
        return Call(Scorer.verify, scorer, scorer.view(tile), plan.output, records, always=True)

    return JobStages(plan, graph, write, verify, scorer)


def traced(
    graph: Graph,
    solve: Stage,
    stitching: Stitching,
    cost: float = 0,
    plan: JobPlan | None = None,
    model: Model | None = None,
) -> Stage:
    """Add the stages from tiles of pixels to blocks. Given a `model`, it mends what a seam or a repair has harmed."""
    grid, pixels = stitching.grid, solve

    if grid.blended:

        @graph.stage("blending", grid, Pixels)
        def pixels(tile: Tile) -> Call:
            windows = blend.windows_over(grid, tile)
            solved = Inputs((window, solve(one)) for one, window in windows.items())
            return Call(blend.blended, tile.core.shape, list(windows.values()), solved)

    def canvas(tile: Tile, tiles: list[Tile]) -> tuple[object, ...]:
        """The arguments that each round of stitching begins with."""
        mending = (model, plan.context(tile, tiles)) if plan and model else ()
        return stitching.near(tile, tiles), _at(tile, pixels, tiles), *mending

    if model:

        @graph.stage("seams", grid, Patches)
        def left_seam(tile: Tile) -> Call | None:
            return Call(seams.mend_seam, *canvas(tile, grid.around(tile, below=0, after=0))) if tile.column else None

        @graph.stage("seams", grid, Patches)
        def lower_seam(tile: Tile) -> Call | None:
            return Call(seams.mend_seam, *canvas(tile, grid.around(tile, left=0, after=0))) if tile.row else None

        def seams_near(tile: Tile, after: int) -> list[Inputs]:
            lefts, lowers = grid.around(tile, left=0, after=after), grid.around(tile, below=0, after=after)
            return [_at(tile, left_seam, lefts), _at(tile, lower_seam, lowers)]

        @graph.stage("junctions", grid, Patches)
        def junction(tile: Tile) -> Call | None:
            arguments = *canvas(tile, grid.around(tile, after=0)), *seams_near(tile, 0)
            return Call(seams.mend_junction, *arguments) if tile.row and tile.column else None

    @graph.stage("tracing", grid, Block, cost)
    def trace(tile: Tile) -> Call:
        drawn = plan.beside_assists(tile) if plan and not plan.moved else None
        tiles = grid.covering(tile.core.grown(stitching.rules.repair_reach_px + stitching.rules.span_px + 1))
        mended = [*seams_near(tile, 1), _at(tile, junction, grid.around(tile, left=0, below=0))] if model else []
        return Call(seams.trace_block, drawn, *canvas(tile, tiles), *mended)

    return trace


def _at(home: Tile, stage: Stage, tiles: list[Tile]) -> Inputs:
    """A stage's results at some tiles, each labelled with its core as seen from another."""
    return Inputs((home.local(one.core), stage(one)) for one in tiles)


def _moved(graph: Graph, trace: Stage | None, plan: JobPlan, model: Model, costs: Costs) -> Stage:
    """Add the stages that move edges, those of the traced blocks or else the drawn ones, and make blocks of them."""
    grid, rules = plan.grid, plan.stitching.rules

    @graph.stage("moving", grid, Moved, costs.move, model.name)
    def move(tile: Tile) -> Call | None:
        window = plan.moving_window(tile)
        drawn = plan.aim.cutout(tile, window)
        order = (model, drawn, tile.local(tile.core), rules.grid_nm, rules.origin(grid, window)[1])
        if trace is None:
            return Call(Model.move, *order) if drawn else None
        tiles, origin = grid.covering(window.grown(plan.beyond_px)), rules.origin(grid, tile.core)[0]
        blocks = Inputs((rules.origin(grid, one.core)[0] - origin, trace(one)) for one in tiles)
        return Call(
            fragments.move_traced, Inputs([(None, trace(tile))]), blocks, plan.stitching.near(tile, tiles), *order
        )

    @graph.stage("stitching", grid, Block, costs.trace / 2)
    def stitch_fragments(tile: Tile) -> Call:
        def moves(tiles: list[Tile]) -> Inputs:
            return Inputs(((tile.local(one.core), tile.local(plan.moving_window(one))), move(one)) for one in tiles)

        tiles = grid.covering(tile.core.grown(plan.beyond_px))
        near = plan.stitching.near(tile, tiles, spilling=False)
        others = [one for one in tiles if one != tile]
        return Call(fragments.stitch_fragments, moves([tile]), moves(others), near, plan.beside_assists(tile))

    return stitch_fragments


def encoded(
    graph: Graph, blocks: Stage, output: OutputFormat, stitching: Stitching, cells: JobPlan | None = None
) -> Stage:
    """Add the stage from blocks to the file's records. A block lies in place, unless `cells` makes it a cell."""

    @graph.stage("writing", stitching.grid, Records)
    def encode(tile: Tile) -> Call:
        is_cell = cells and cells.cell_origin(tile) is not None
        shift = db.Vector() if is_cell else stitching.rules.origin(stitching.grid, tile.core)[0]
        return Call(OutputFormat.records, output, shift, Inputs([(None, blocks(tile))]))

    return encode


def evaluation_stage(graph: Graph, scorer: Scorer, mask: Drawing) -> Stage:
    """Add the one stage of an evaluation, which scores an uploaded mask and the target as drawn."""

    @graph.stage("scoring", scorer.grid, TileFindings)
    def score(tile: Tile) -> Call:
        return Call(Scorer.evaluate, scorer, scorer.view(tile), mask.in_file(tile))

    return score
