"""From tiles of moved edges to each tile's polygons. A fragment moves as the tile that holds its middle has it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.moves import Edges, Floats, Moves, Points
from halolith.outline import Outline
from halolith_services.nearby import as_rows, tree_of
from halolith_services.tiling.layouts.polygons import Polygons, cut_off
from halolith_services.tiling.maskfile.blocks import Block, drawn_near
from halolith_services.tiling.mrc.check import violations
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.mrc.retreat import Traced, retreated
from halolith_services.tiling.tiles.grid import Area, Grid, Tile

_SAME_PLACE_RESOLUTIONS = 0.01  # a slanted edge lies a rounding apart in two windows that cut it off
_WATCHED_RESOLUTIONS = 0.5


def met(grid: Grid, style: PolygonRules, tile: Tile, moves: Mapping[Tile, Moves], drawn: Polygons | None) -> Block:
    """Each tile's moves are from its own window's corner. Given what is `drawn`, assist features are put apart."""
    if tile not in moves:
        return Block.empty()
    origin, phase_nm = style.origin(grid, tile.core)

    def place(area: Area) -> complex:
        return complex(area.x0 - tile.core.x0, area.y0 - tile.core.y0) * grid.pixel_nm + complex(*phase_nm)

    def box(area: Area) -> db.DBox:
        return db.DBox(0, 0, *(side * grid.pixel_nm for side in area.shape[::-1])).moved(
            place(area).real, place(area).imag
        )

    placed = {one: its.shifted(place(one.window).real, place(one.window).imag) for one, its in moves.items()}
    middles, offsets_nm, assists = Edges(placed[tile].fragments).middle, placed[tile].offsets_nm.copy(), []
    for one, theirs in placed.items():
        owned = box(one.core)
        assists += [ring for ring in theirs.assists.rings() if _within(np.array(ring.mean(axis=0) @ (1, 1j)), owned)]
        if one != tile and len(theirs.offsets_nm) and len(wanted := np.flatnonzero(_within(middles, owned))):
            apart_nm, index = tree_of(Edges(theirs.fragments).middle).query(as_rows(middles[wanted]))
            same = apart_nm < _SAME_PLACE_RESOLUTIONS * grid.node.resolution_nm
            offsets_nm[wanted[same]] = theirs.offsets_nm[index[same]]

    zone = box(grid.grown_core(tile, 0, grid.plan.tile_size_px)).to_itype(style.grid_nm)
    clip = grid.clip_nm.to_itype(style.grid_nm).moved(-origin) if grid.clip_nm else None
    # A neighbour sees what lies this near the seam as this tile does, and so retreats alike.
    watched = zone.enlarged(*[round(_WATCHED_RESOLUTIONS * grid.node.resolution_nm / style.grid_nm)] * 2)

    def traced(offsets_nm: Floats) -> Traced:
        outlines = (Moves(placed[tile].fragments, offsets_nm, Outline.of([])).outline(), Outline.of(assists))
        region = region_from(outlines, style.grid_nm)
        if clip and not region.bbox().inside(clip):
            region = cut_off(region, clip)
            region = _without_slivers(region, clip, style) if grid.periodic else region
        found = violations(region, style.rules, style.grid_nm, cut=None if grid.periodic else clip)
        return region, [one for one in found if watched.contains(one.centre)]

    region, left = retreated(Edges(placed[tile].fragments), offsets_nm, style.grid_nm, traced)
    near = drawn_near(drawn, region.bbox(), origin, style.grid_nm) if drawn else None
    return Block.cut(region, zone, near, style, left, 0)


def region_from(outlines: Iterable[Outline], grid_nm: float) -> db.Region:
    """Their union, in steps of a grid."""
    edges = [edge for outline in outlines for edge in _edges(outline, grid_nm)]
    return db.Region(db.EdgeProcessor().simple_merge_e2p(edges, False, False, 1))


def _without_slivers(cell: db.Region, period: db.Box, style: PolygonRules) -> db.Region:
    """A period's shapes, less what is too thin along its sides. It must keep the rules as the one cell it is."""
    if not (width := round(style.rules.safe_width_nm / style.grid_nm)):
        return cell
    doubled = cell.transformed(db.ICplxTrans(2))  # so that half a width is whole
    thin = (doubled - doubled.sized(1 - width).sized(width - 1)).transformed(db.ICplxTrans(0.5))
    return (cell - (thin - db.Region(period.enlarged(-width, -width)))).merged()


def _edges(outline: Outline, grid_nm: float) -> Iterator[db.Edge]:
    units = np.floor(outline.vertices_nm / grid_nm + 0.501).astype(np.int64)
    ends = np.hstack([units, units[Edges(outline).following]])
    return (db.Edge(*one) for one in ends[(ends[:, :2] != ends[:, 2:]).any(axis=1)].tolist())


def _within(points: Points, box: db.DBox) -> NDArray[np.bool_]:
    x, y = points.real + 1e-3, points.imag + 1e-3  # what lies on a seam goes to the tile beyond it, despite rounding
    return (x >= box.left) & (x < box.right) & (y >= box.bottom) & (y < box.top)
