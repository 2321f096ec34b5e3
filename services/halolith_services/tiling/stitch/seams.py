"""From solved tiles of pixels to each tile's polygons, in three rounds: seams, junctions, and the rest of each core.

The first two are only for a model that mends. The parts of one round lie apart, so none needs another. A seam reads its
two tiles, a junction its four and their seams, and a core its neighbours and all that was changed between them.
"""

from __future__ import annotations

from itertools import chain

from halolith_services.geometry.area import Area
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.stitch.canvas import Canvas, Patch, Patches
from halolith_services.tiling.stitch.mending import Mender
from halolith_services.tiling.stitch.neighbourhood import Neighbourhood
from halolith_services.tiling.tiles.cutouts import Cutout

Earlier = list[tuple[Area, Patches]]
"""The changes of an earlier round, each with its home core."""


def mend_seam(near: Neighbourhood, tiles: list[Patch], model: Model, drawn: Cutout) -> Patches:
    """The changes along the seam between two tiles, but for its ends, which lie in junctions."""
    mender, span_px, upright = Mender(Canvas(near, tiles), model, drawn), near.rules.span_px, len(near.xs.bounds) > 2
    across, along = (near.xs, near.ys) if upright else (near.ys, near.xs)

    def band(half_width_px: int, keep_off_px: int) -> Area:
        ranges = across.about_seam(half_width_px, 1 / 4), along.home(-keep_off_px, 0)
        return Area.of(*ranges) if upright else Area.of(*ranges[::-1])

    junction_px = min(mender.band_px, along.bounds[-1] // 4) + span_px + 1
    return mender.watch(band(mender.band_px // 2, junction_px + span_px + 1), band(mender.band_px, junction_px))


def mend_junction(near: Neighbourhood, tiles: list[Patch], model: Model, drawn: Cutout, *seams: Earlier) -> Patches:
    """The changes round the point where four tiles meet."""
    mender, span_px = Mender(Canvas(near, tiles, chain(*seams)), model, drawn), near.rules.span_px

    def square(wanted_px: int) -> Area:
        return Area.of(*(one.about_seam(wanted_px, 1 / 2, span_px // 2 + 1) for one in (near.xs, near.ys)))

    watched_px = mender.band_px + 2 * span_px + 2
    return mender.watch(square(watched_px), square(watched_px + mender.room_px))


def trace_block(
    beside_assists: Cutout | None,
    near: Neighbourhood,
    tiles: list[Patch],
    model: Model | None = None,
    drawn: Cutout | None = None,
    *earlier: Earlier,
) -> Block | None:
    """The polygons of the home tile's core, within the mask rules. None if it has none."""
    canvas, rules, repairer, home = Canvas(near, tiles, chain(*earlier)), near.rules, near.repairer(), near.home()
    spill_px = 2 * rules.span_px + 2  # where the grid ends, a repair may spread into the empty field
    zone, checked = near.home(0, spill_px), near.home(rules.repair_reach_px, spill_px)
    if not canvas.read(zone.grown(1)).any():
        return None
    mended = sum(patches.places_mended for core, patches in chain(*earlier) if core == home)
    region, found = repairer.inspect(*canvas.sheet(checked), checked)
    if found and model and drawn is not None:  # neighbours keep their mending apart
        (mender := Mender(canvas, model, drawn)).mend(found, near.home(-(rules.span_px // 2 + 2), spill_px))
        mended += mender.patches.places_mended
    if found:
        region, found = repairer.repair(*canvas.sheet(checked), checked)
    main = None if beside_assists is None else beside_assists.on_grid(rules.grid_nm, near.phase_nm)
    return Block.cut(region, repairer.tracer.box(zone), main, rules, found, mended)
