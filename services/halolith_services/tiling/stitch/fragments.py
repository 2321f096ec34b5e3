"""From tiles of moved edges to each tile's polygons. A fragment moves as the tile that holds its middle has it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Edges, Floats, Moves, Points
from halolith.contract.outline import Outline
from halolith.v1.inference_pb2 import MoveOptions
from halolith_services.compiled.segments import close_pairs
from halolith_services.geometry.area import Area
from halolith_services.geometry.boxes import box_round
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import cut_off, thinner_than
from halolith_services.geometry.rings import union_of
from halolith_services.geometry.rule_check import violations
from halolith_services.geometry.types import Box, BoxNm, Region, Vector
from halolith_services.tiling.calls.model import Model, Moved
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.mrc.retreat import Traced, retreated
from halolith_services.tiling.stitch.neighbourhood import Neighbourhood
from halolith_services.tiling.tiles.cutouts import Cutout

_SAME_PLACE_RESOLUTIONS = 0.01  # a slanted edge lies a rounding apart in two windows that cut it off
_WATCHED_RESOLUTIONS = 0.5


def move_traced(
    own: Block | None,
    around: list[tuple[Vector, Block]],
    near: Neighbourhood,
    model: Model,
    drawn: Cutout,
    onto: MoveOptions,
) -> Moved | None:
    """The moves that take the edges of traced blocks off the pixels, within the window that `drawn` covers."""
    parts = [(block.layers[0], origin) for origin, block in around]
    if near.clip and not near.periodic:  # beyond a region, the drawn shapes stand in for the mask
        parts.append((drawn.on_grid(onto.grid_nm, near.phase_nm) - Region(near.clip), Vector()))
    start = Mosaic(parts, onto.grid_nm).outline(near.box_nm(drawn.area), near.rules.resolution_nm)
    if not len(start.ring_sizes):
        return None
    return Moved(model.move(drawn, near.home(), onto, start).moves, own.counts.places_mended if own else 0)


def stitch_fragments(
    own: Moved | None, around: list[tuple[tuple[Area, Area], Moved]], near: Neighbourhood, beside_assists: Cutout | None
) -> Block | None:
    """The polygons of the home tile's core, or None. The moves `around` it come with their cores and windows."""
    if own is None:
        return None
    rules, clip, home, assists = near.rules, near.clip, near.home(), list[Floats]()
    placed = {core: one.moves.shifted(near.box_nm(its).left, near.box_nm(its).bottom) for (core, its), one in around}
    fragments, offsets_nm = placed[home].fragments, own.moves.offsets_nm.copy()
    middles, beyond_px = Edges(fragments).middle, max(max(window.shape) for (_, window), _ in around)
    for core, theirs in placed.items():
        owned = near.box_nm(core)
        assists += [ring for ring in theirs.assists.rings() if _within(np.array(ring.mean(axis=0) @ (1, 1j)), owned)]
        if core != home and len(theirs.offsets_nm) and len(wanted := np.flatnonzero(_within(middles, owned))):
            there = Edges(theirs.fragments).middle
            shared = np.flatnonzero(_within(there, box_round(middles[wanted]).enlarged(rules.resolution_nm)))
            both = np.concatenate([middles[wanted], there[shared]])
            ours, its = np.sort(close_pairs(both, _SAME_PLACE_RESOLUTIONS * rules.resolution_nm), axis=0)
            order = np.argsort(-abs(both[ours] - both[its]), kind="stable")  # the nearest is set last
            same = order[((ours < len(wanted)) & (its >= len(wanted)))[order]]
            offsets_nm[wanted[ours[same]]] = theirs.offsets_nm[shared[its[same] - len(wanted)]]

    zone = near.box_nm(near.home(0, beyond_px)).to_itype(rules.grid_nm)
    # A neighbour sees what lies this near the seam as this tile does, and so retreats alike.
    watched = zone.enlarged(round(_WATCHED_RESOLUTIONS * rules.resolution_nm / rules.grid_nm))

    def traced(offsets_nm: Floats) -> Traced:
        moved = Moves(fragments, offsets_nm, Outline.of(assists))
        region = region_from((moved.outline(), moved.assists), rules.grid_nm)
        if clip and not region.bbox().inside(clip):
            region = cut_off(region, clip)
            region = _without_slivers(region, clip, rules) if near.periodic else region
        found = violations(region, rules.mrc, rules.grid_nm, cut=None if near.periodic else clip)
        return region, [one for one in found if watched.contains(one.centre)]

    region, left = retreated(Edges(fragments), offsets_nm, rules.grid_nm, traced)
    main = None if beside_assists is None else beside_assists.on_grid(rules.grid_nm, near.phase_nm)
    return Block.cut(region, zone, main, rules, left, own.places_mended)


def region_from(outlines: Iterable[Outline], grid_nm: float) -> Region:
    """The union of some outlines, in steps of a grid."""
    both = list(outlines)
    units = np.floor(np.vstack([one.vertices_nm for one in both]) / grid_nm + 0.501).astype(np.int64)
    return union_of(units, np.concatenate([one.ring_sizes for one in both]))


def _without_slivers(cell: Region, period: Box, rules: PolygonRules) -> Region:
    """A period's shapes, less what is too thin along its sides. It must keep the rules as the one cell it is."""
    if not (width := round(rules.mrc.safe_width_nm / rules.grid_nm)):
        return cell
    return (cell - (thinner_than(cell, width) - Region(period.enlarged(-width, -width)))).merged()


def _within(points: Points, box: BoxNm) -> NDArray[np.bool_]:
    x, y = points.real + 1e-3, points.imag + 1e-3  # what lies on a seam goes to the tile beyond it, despite rounding
    return (x >= box.left) & (x < box.right) & (y >= box.bottom) & (y < box.top)
