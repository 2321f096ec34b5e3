"""From solved tiles of pixels to each tile's polygons, in three rounds: seams, junctions, and the rest of each core.

The parts of one round lie apart, so none needs another. A seam reads its two tiles, a junction its four and their
seams, and a core its eight neighbours and all that was changed between them.
"""

from __future__ import annotations

from itertools import chain

from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.layouts.cutouts import Cutout
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.stitch.canvas import Canvas, Patch, Patches
from halolith_services.tiling.stitch.mending import Mender
from halolith_services.tiling.stitch.neighbourhood import Neighbourhood
from halolith_services.tiling.tiles.grid import Area

Earlier = list[tuple[Area, Patches]]
"""The changes of an earlier round, each with its home core."""


def stitch_seam(near: Neighbourhood, tiles: list[Patch], model: Model | None, drawn: Cutout | None) -> Patches:
    """The changes along the seam between two tiles, but for its ends, which lie in junctions."""
    mender, span_px, upright = Mender(Canvas(near, tiles), model, drawn), near.rules.span_px, len(near.xs.bounds) > 2
    across, along = (near.xs, near.ys) if upright else (near.ys, near.xs)

    def band(half_width_px: int, keep_off_px: int) -> Area:
        ranges = across.about_seam(half_width_px, 1 / 4), along.home(-keep_off_px, 0)
        return Area.of(*ranges) if upright else Area.of(*ranges[::-1])

    band_px = _band_px(mender)
    junction_px = min(band_px, along.bounds[-1] // 4) + span_px + 1
    return mender.stitch(band(band_px // 2, junction_px + span_px + 1), band(band_px, junction_px))


def stitch_junction(
    near: Neighbourhood, tiles: list[Patch], model: Model | None, drawn: Cutout | None, *seams: Earlier
) -> Patches:
    """The changes round the point where four tiles meet."""
    mender, span_px = Mender(Canvas(near, tiles, chain(*seams)), model, drawn), near.rules.span_px

    def square(wanted_px: int) -> Area:
        return Area.of(*(one.about_seam(wanted_px, 1 / 2, span_px // 2 + 1) for one in (near.xs, near.ys)))

    watched_px = _band_px(mender) + 2 * span_px + 2
    return mender.stitch(square(watched_px), square(watched_px + mender.room_px))


def trace_block(
    near: Neighbourhood,
    tiles: list[Patch],
    model: Model | None,
    drawn: Cutout | None,
    beside_assists: Cutout | None,
    *earlier: Earlier,
) -> Block | None:
    """The polygons of the home tile's core, within the mask rules. None if it has none."""
    canvas, rules, home = Canvas(near, tiles, chain(*earlier)), near.rules, near.home()
    mender = Mender(canvas, model, drawn)

    # Neighbours keep their repairs apart. Where the grid ends, they may spill into the empty field.
    zone, territory = (near.home(at_seams_px, 2 * rules.span_px + 2) for at_seams_px in (0, -(rules.span_px // 2 + 2)))
    if not canvas.read(zone.grown(1)).any():
        return None
    region, found = mender.repairer.inspect(canvas.sheet(zone, territory), zone)
    if found and model:
        mender.mend(found, territory & near.in_grid)
    if found:
        region, found = mender.repairer.repair(canvas.sheet(zone, territory), zone)

    mended = sum(patches.places_mended for core, patches in [(home, mender.patches), *chain(*earlier)] if core == home)
    main = None if beside_assists is None else beside_assists.on_grid(rules.grid_nm, near.phase_nm)
    return Block.cut(region, mender.repairer.tracer.box(zone), main, rules, found, mended)


def _band_px(mender: Mender) -> int:
    """How far to each side of a seam the mask may change: room round a suspect pixel, and for a repair to spread."""
    return max(3 * mender.room_px // 2, 4 * mender.repairer.span_px)
