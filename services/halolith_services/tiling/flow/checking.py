"""The stages from a mask's polygons to its records, its print, and what a check finds in that."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from halolith.contract.wire import Raster
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import overlapping, rows_of
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import Placement, Vector
from halolith_services.process.node import ProcessCorner
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.exposure import Scanner, TilePrint
from halolith_services.tiling.calls.model import Pixels
from halolith_services.tiling.flow import costs
from halolith_services.tiling.flow.graph import Call, Inputs, Product
from halolith_services.tiling.flow.products import Findings, Mask, Print, Records
from halolith_services.tiling.flow.sections import Section
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.maskfile.output_format import BlockRecords, OutputFormat, Placed
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.cutouts import Drawing
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.verify import between, masks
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


def read_back(sections: Sequence[Section], check: Check) -> Mask[masks.CheckedMask]:
    """The mask that the records of some sections hold, in each window of a check."""
    plan, grid_nm = sections[-1].plan, sections[-1].plan.output.grid_nm
    may_overlap = bool(plan.fixed or (plan.base and not plan.areas.base_note) or check.is_smooth)
    copies = [(one, place) for one in sections[:-1] for place in one.places]
    extents_nm = rows_of(place.to_dtype(grid_nm) * one.plan.extent_nm for one, place in copies)

    def read(tile: GridTile) -> Call:
        window_nm, written = check.grid.box_nm(tile.window), Inputs()
        for section, place in (*(copies[at] for at in overlapping(extents_nm, window_nm)), (sections[-1], None)):
            grid, place_nm = section.plan.grid, (place or Placement()).to_dtype(grid_nm)
            for one in section.plan.holding(grid.area_of(place_nm.inverted() * window_nm).grown(1)):
                origin = section.plan.cell_origin(one)
                by = place if origin is None else (place or Placement()) * Placement(origin)
                written.append((Placed(by, place_nm * grid.core_nm(one).p1 - window_nm.p1), section.records(one)))
        return Call(masks.of_records, check.view(tile), plan.output, written, may_overlap, always=True)

    return Mask("reading", check.grid, read, [one.records for one in sections])


def together(exposures: Sequence[Mask[masks.CheckedMask]], check: Check) -> Mask[masks.CheckedMask]:
    """The masks of several exposures, in each window of a check."""

    def join(tile: GridTile) -> Call:
        return Call(masks.of_exposures, check.view(tile), *(one(tile) for one in exposures), always=True)

    return Mask("reading", check.grid, join, exposures)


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


def judged(check: Check, store: Store, *prints: Print, stage: str = "verifying") -> Findings:
    """What a check finds in each of some prints."""
    scorer, cost_s = Scorer(store), costs.VERIFYING_SMOOTH_S if check.is_smooth else costs.VERIFYING_S

    def score(tile: GridTile) -> Call:
        return Call(scorer.score, check.view(tile), *(one(tile) for one in prints))

    return Findings(stage, check.grid, score, prints, TileFindings, cost_s)


def developed(mask: Drawing, scanner: Scanner, corners: Sequence[ProcessCorner], at_every: bool) -> Mask[Raster]:
    """What an uploaded mask prints at any of some corners, or else `at_every` one, as pixels to be traced."""
    grid, process = scanner.grid, key_of(scanner.grid.plan.node, scanner.grid.pixel_nm, scanner.grid.periodic)
    prints = printed(Mask("reading", grid, lambda tile: Call(Excerpt.of, mask.in_file(tile))), scanner)

    def develop(tile: GridTile) -> Call | None:
        if not mask.shapes.any_within(grid.box_nm(tile.window)):
            return None
        return Call(TilePrint.as_pixels, prints(tile), tuple(corners), at_every, process)

    return Mask("imaging", grid, develop, [prints], Pixels, costs.IMAGING_S)


def compared(
    contours: tuple[Mask[Block], Mask[Block]], drawn: Sequence[Drawing], check: pb.PrintCheck, stitching: Stitching
) -> Product[between.Parts]:
    """What a check between two prints finds at each shape of the first."""
    grid, rules, nodes = stitching.grid, stitching.rules, [one.grid.node for one in contours]
    etch_nm = nodes[0].etch_bias_nm, nodes[1].etch_bias_nm
    reach_nm = check.overlay_nm + check.space.min_nm + 2 * (max(map(abs, etch_nm)) + rules.resolution_nm)

    def compare(tile: GridTile) -> Call:
        seen, (origin, phase_nm) = tile.core.grown(math.ceil(reach_nm / grid.pixel_nm)), rules.origin(grid, tile.core)
        first, second = (
            Inputs((rules.origin(grid, one.core)[0] - origin, mask(one)) for one in grid.covering(seen))
            for mask in contours
        )
        boxes = stitching.zone(tile), grid.box_nm(seen).to_itype(rules.grid_nm).moved(-origin)
        pairing = between.Pairing(*boxes, phase_nm, rules.grid_nm, rules.resolution_nm, etch_nm, check.overlay_nm)
        if check.HasField("cover"):
            return Call(between.cover, first, second, pairing)
        touching = (one.cutout(tile, seen + tile.window) for one in drawn)
        return Call(between.space, first, second, pairing, check.space.min_nm, *touching)

    return Product("checking", grid, compare, contours, between.Parts, costs.TRACING_S)
