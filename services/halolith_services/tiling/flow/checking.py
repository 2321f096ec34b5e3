"""The stages from a mask's polygons to its records, its print, and what a check finds in that."""

from __future__ import annotations

from collections.abc import Callable

from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import Vector
from halolith_services.tiling.calls.exposure import Scanner, TilePrint
from halolith_services.tiling.flow import costs
from halolith_services.tiling.flow.graph import Call, Inputs
from halolith_services.tiling.flow.job_plan import JobPlan
from halolith_services.tiling.flow.products import Findings, Mask, Print, Records
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.maskfile.output_format import BlockRecords, OutputFormat, Placed
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.cutouts import Drawing
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.verify import masks
from halolith_services.tiling.verify.check import Check
from halolith_services.tiling.verify.findings import TileFindings
from halolith_services.tiling.verify.scorer import Scorer


def encoded(
    blocks: Mask[Block],
    output: OutputFormat,
    stitching: Stitching,
    cell_origin: Callable[[GridTile], Vector | None] = lambda _: None,
) -> Records:
    """Each block as the file's records. It lies in place, unless it has an origin as a cell."""

    def encode(tile: GridTile) -> Call:
        grid, origin, frame = blocks.grid, stitching.rules.origin(blocks.grid, tile.core)[0], None
        if output.frame is not None:  # only the part near the tile, so that equal tiles get equal keys
            near_nm = grid.box_nm(tile.window.grown(max(tile.window.shape)))
            frame = (output.frame & near_nm.to_itype(output.grid_nm)).moved(-origin)
        shift = origin if cell_origin(tile) is None else Vector()
        return Call(OutputFormat.records, output, blocks(tile), shift, frame)

    return Records("writing", blocks.grid, encode, [blocks], BlockRecords)


def read_back(records: Records, plan: JobPlan, check: Check) -> Mask[masks.CheckedMask]:
    """The mask that a job's records hold, in each window of a check."""

    def read(tile: GridTile) -> Call:
        grid, window_nm = plan.grid, check.grid.box_nm(tile.window)
        under = grid.covering(grid.area_of(window_nm).grown(1))
        written = Inputs(
            (Placed(plan.cell_origin(one), grid.core_nm(one).p1 - window_nm.p1), records(one)) for one in under
        )
        return Call(masks.of_records, check.view(tile), plan.output, written, always=True)

    return Mask("reading", check.grid, read, [records])


def uploaded(mask: Drawing, check: Check) -> Mask[masks.CheckedMask]:
    """The mask in a caller's file, in each window of a check."""
    return Mask("reading", check.grid, lambda tile: Call(masks.of_file, check.view(tile), mask.in_file(tile)))


def uncorrected(check: Check) -> Mask[masks.CheckedMask]:
    """The target as its own mask."""
    return Mask("reading", check.grid, lambda tile: Call(masks.of_drawing, check.view(tile)))


def excerpted(mask: Polygons, grid: Grid) -> Mask[Excerpt]:
    """Any polygons as a mask, for a flow that stores nothing: no key stands for them."""
    return Mask("reading", grid, lambda tile: Call(Excerpt, mask, grid, tile))


def printed(mask: Mask[Excerpt], scanner: Scanner, margin_px: int = 0) -> Print:
    """How a mask prints in each tile's core, and in a margin round it."""
    return Print("imaging", mask.grid, lambda tile: Call(TilePrint, mask(tile), scanner, margin_px), [mask])


def judged(check: Check, *prints: Print, stage: str = "verifying") -> Findings:
    """What a check finds in each of some prints."""
    scorer = Scorer()

    def score(tile: GridTile) -> Call:
        return Call(scorer.score, check.view(tile), *(one(tile) for one in prints))

    return Findings(stage, check.grid, score, prints, TileFindings, costs.VERIFYING_S)
