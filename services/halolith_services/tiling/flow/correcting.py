"""The stages from a target to a mask's polygons.

Each says what it calls for a tile, and with what. Those arguments are all that the function may read.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from halolith.contract.wire import Raster
from halolith.v1 import inference_pb2
from halolith_services.tiling.calls.model import Model, Moved, Pixels
from halolith_services.tiling.flow import costs
from halolith_services.tiling.flow.graph import Call, Inputs
from halolith_services.tiling.flow.job_plan import JobPlan
from halolith_services.tiling.flow.products import Mask
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.stitch import blend, fragments, seams
from halolith_services.tiling.stitch.canvas import Patches
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.grid import GridTile

Seams = tuple[Mask[Patches], Mask[Patches]]
"""The changes along the seam to the left of each tile, and along that below it."""


def solved(plan: JobPlan, model: Model) -> Mask[Raster]:
    """The model's pixels for each tile's core, with a rim of its halo."""

    def solve(tile: GridTile) -> Call | None:
        if plan.is_as_drawn(tile) or not (drawn := plan.aim.cutout(tile, tile.window)):
            return None
        return Call(Model.correct, model, drawn, tile.local(plan.grid.kept(tile)), plan.rim_px)

    return Mask("solving", plan.grid, solve, (), Pixels, costs.solving_s(plan.model.iterations), model.name)


def blended(pixels: Mask[Raster]) -> Mask[Raster]:
    """The pixels of each tile's core. Only where windows overlap does that take a stage of its own."""

    def blend_core(tile: GridTile) -> Call:
        windows = blend.windows_over(pixels.grid, tile)
        over = Inputs((window, pixels(one)) for one, window in windows.items())
        return Call(blend.blended, tile.core.shape, list(windows.values()), over)

    return Mask("blending", pixels.grid, blend_core, [pixels], Pixels) if pixels.grid.blended else pixels


def traced(pixels: Mask[Raster], stitching: Stitching, plan: JobPlan | None = None) -> Mask[Block]:
    """Each tile's core as polygons that keep the mask rules. With a `plan`, its assists are told apart."""
    return Mask("tracing", pixels.grid, _tracer(pixels, stitching, plan), [pixels], Block, costs.TRACING_S)


def mended_and_traced(pixels: Mask[Raster], plan: JobPlan, model: Model) -> Mask[Block]:
    """The same, once the model has mended the seams, then the junctions, and then what breaks a rule in each core."""
    along_seams = _mended_seams(pixels, plan, model)
    junctions = _mended_junctions(pixels, along_seams, plan, model)

    def mending(tile: GridTile, tiles: list[GridTile]) -> list[object]:
        at_junctions = _at(tile, junctions, plan.grid.around(tile, left=0, below=0))
        return [model, plan.context(tile, tiles), *_seams_near(tile, along_seams, after=1), at_junctions]

    trace = _tracer(pixels, plan.stitching, plan, mending)
    return Mask("tracing", plan.grid, trace, [pixels, *along_seams, junctions], Block, costs.TRACING_S)


def moved(blocks: Mask[Block] | None, plan: JobPlan, model: Model) -> Mask[Moved]:
    """The model's moves of the edges in each window: those of traced `blocks`, or else the drawn ones."""
    grid, rules = plan.grid, plan.stitching.rules

    def move(tile: GridTile) -> Call | None:
        drawn = plan.aim.cutout(tile, window := plan.moving_window(tile))
        x_nm, y_nm = rules.origin(grid, window)[1]
        onto = inference_pb2.MoveOptions(grid_nm=rules.grid_nm, grid_phase_x_nm=x_nm, grid_phase_y_nm=y_nm)
        if blocks is None:
            return (
                Call(Model.move, model, drawn, tile.local(tile.core), onto)
                if drawn and not plan.is_as_drawn(tile)
                else None
            )
        tiles, origin = grid.covering(window.grown(plan.beyond_px)), rules.origin(grid, tile.core)[0]
        around = Inputs((rules.origin(grid, one.core)[0] - origin, blocks(one)) for one in tiles)
        return Call(fragments.move_traced, blocks(tile), around, plan.stitching.near(tile, tiles), model, drawn, onto)

    cost_s = costs.moving_s(None if blocks else plan.model.iterations)
    return Mask("moving", grid, move, [blocks] if blocks else [], Moved, cost_s, model.name)


def stitched(moves: Mask[Moved], plan: JobPlan) -> Mask[Block]:
    """Each tile's polygons, from its own moves and those of its neighbours."""

    def stitch(tile: GridTile) -> Call:
        tiles = plan.grid.covering(tile.core.grown(plan.beyond_px))
        around = Inputs(((tile.local(one.core), tile.local(plan.moving_window(one))), moves(one)) for one in tiles)
        near = plan.stitching.near(tile, tiles, spilling=False)
        return Call(fragments.stitch_fragments, moves(tile), around, near, plan.beside_assists(tile))

    return Mask("stitching", plan.grid, stitch, [moves], Block, costs.TRACING_S / 2)


def _mended_seams(pixels: Mask[Raster], plan: JobPlan, model: Model) -> Seams:
    def mend(tile: GridTile, pair: list[GridTile]) -> Call | None:
        return Call(seams.mend_seam, *_to_mend(tile, pair, pixels, plan, model)) if len(pair) == 2 else None

    grid = plan.grid
    return (
        Mask("seams", grid, lambda tile: mend(tile, grid.around(tile, below=0, after=0)), [pixels], Patches),
        Mask("seams", grid, lambda tile: mend(tile, grid.around(tile, left=0, after=0)), [pixels], Patches),
    )


def _mended_junctions(pixels: Mask[Raster], along_seams: Seams, plan: JobPlan, model: Model) -> Mask[Patches]:
    """The changes round each tile's lower left junction."""

    def mend(tile: GridTile) -> Call | None:
        if len(four := plan.grid.around(tile, after=0)) < 4:
            return None
        earlier = _seams_near(tile, along_seams, after=0)
        return Call(seams.mend_junction, *_to_mend(tile, four, pixels, plan, model), *earlier)

    return Mask("junctions", plan.grid, mend, [pixels, *along_seams], Patches)


def _to_mend(home: GridTile, tiles: list[GridTile], pixels: Mask[Raster], plan: JobPlan, model: Model) -> list[object]:
    return [plan.stitching.near(home, tiles), _at(home, pixels, tiles), model, plan.context(home, tiles)]


def _tracer(
    pixels: Mask[Raster],
    stitching: Stitching,
    plan: JobPlan | None,
    mending: Callable[[GridTile, list[GridTile]], list[object]] = lambda tile, tiles: [],
) -> Callable[[GridTile], Call]:
    def trace(tile: GridTile) -> Call:
        tiles = pixels.grid.covering(tile.core.grown(stitching.rules.repair_reach_px + stitching.rules.span_px + 1))
        drawn = plan.beside_assists(tile) if plan and not plan.moved else None
        near = stitching.near(tile, tiles)
        return Call(seams.trace_block, drawn, near, _at(tile, pixels, tiles), *mending(tile, tiles))

    return trace


def _seams_near(tile: GridTile, along_seams: Seams, after: int) -> list[Inputs]:
    left, lower = along_seams
    return [
        _at(tile, left, left.grid.around(tile, left=0, after=after)),
        _at(tile, lower, lower.grid.around(tile, below=0, after=after)),
    ]


def _at(home: GridTile, mask: Mask[Any], tiles: list[GridTile]) -> Inputs:
    """A mask's results at some tiles, each labelled with its core as seen from another."""
    return Inputs((home.local(one.core), mask(one)) for one in tiles)
