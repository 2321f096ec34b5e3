"""The stages that follow a die's smooth edges: their profiles, their ribbons, and the joins with its parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from halolith.contract.wire import Raster
from halolith_services.geometry.types import PlacementNm, Region
from halolith_services.tiling.flow import costs
from halolith_services.tiling.flow.graph import Call, Inputs, Product
from halolith_services.tiling.flow.job_plan import JobPlan, OutskirtsPlan
from halolith_services.tiling.flow.products import Mask
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.sparse import ribbons
from halolith_services.tiling.sparse.outskirts import Border
from halolith_services.tiling.sparse.profiles import Profile, profile_of
from halolith_services.tiling.sparse.smoothness import BAND_RESOLUTIONS, CrossSection
from halolith_services.tiling.tiles.cutouts import Keyed
from halolith_services.tiling.tiles.grid import GridTile

Profiles = Callable[[CrossSection], Product[Profile]]
"""Gives the product whose first tile has a cross-section's profile."""


def profiled(blocks: Mask[Block], plan: JobPlan, section: CrossSection) -> Product[Profile]:
    """The profile that is read off the mask of a specimen."""
    grid, rules = plan.grid, plan.stitching.rules

    def read(_: GridTile) -> Call:
        placed = Inputs((rules.origin(grid, one.core)[0], blocks(one)) for one in grid)
        return Call(profile_of, placed, section, rules.resolution_nm, rules.grid_nm, always=True)

    return Product("profiling", grid, read, [blocks], Profile)


def followed(plan: OutskirtsPlan, profiles: Profiles) -> Mask[Block]:
    """The mask outside a die's parts: each smooth edge's profile laid along it, and large shapes filled in."""
    grid, outskirts, stitching = plan.grid, plan.outskirts, plan.stitching
    grid_nm = stitching.rules.grid_nm

    def follow(tile: GridTile) -> Call | None:
        (origin, phase_nm), zone = stitching.rules.origin(grid, tile.core), stitching.zone(tile)
        corner_nm, box_nm = origin.to_dtype(grid_nm), zone.moved(origin).to_dtype(grid_nm)
        tracks = [one.placed(PlacementNm(-corner_nm)) for one in outskirts.tracks_near(box_nm)]
        interior = outskirts.interior.on_grid(zone.enlarged(1), origin, grid_nm)
        if not tracks and interior.is_empty():
            return None
        rest = zone, stitching.rules, plan.beside_assists(tile), phase_nm
        return Call(ribbons.ribbon_block, tracks, Keyed(interior), _of(tracks, profiles), *rest, always=True)

    reads = [profiles(one) for one in dict.fromkeys(outskirts.division.smooth.sections)]
    return Mask("following", grid, follow, reads, Block, costs.FOLLOWING_S)


def faded(pixels: Mask[Raster], plan: JobPlan, border: Border, profiles: Profiles) -> Mask[Raster]:
    """A part's solved pixels, which fade into the profile along each smooth edge that leaves it."""
    grid, rules = plan.grid, plan.stitching.rules

    def fade(tile: GridTile) -> Call | None:
        box_nm = grid.box_nm(tile.core.grown(min(plan.rim_px, grid.plan.halo_px)))
        near_nm, shift = box_nm.enlarged(2 * BAND_RESOLUTIONS * rules.resolution_nm), PlacementNm(-box_nm.p1.to_v())
        tracks = [piece.placed(shift) for one in border.tracks for piece in one.near(near_nm)]
        if (solve := pixels.call(tile)) is None or not tracks:
            return solve
        return Call(ribbons.drawn_over, solve, tracks, _of(tracks, profiles), rules)

    return replace(
        pixels, call=fade, reads=[profiles(one) for one in dict.fromkeys(one.section for one in border.tracks)]
    )


def cut_out(blocks: Mask[Block], plan: JobPlan, border: Border) -> Mask[Block]:
    """A part's blocks, as far as the mask is that part's."""
    grid, stitching = plan.grid, plan.stitching

    def cut(tile: GridTile) -> Call:
        zone = border.zone.moved(-stitching.rules.origin(grid, tile.core)[0]) & Region(stitching.zone(tile))
        return Call(ribbons.cut_to, blocks(tile), Keyed(zone), stitching.rules)

    return Mask("cutting", grid, cut, [blocks])


def _of(tracks: Iterable[ribbons.Track], profiles: Profiles) -> Inputs:
    products = {one.section: profiles(one.section) for one in tracks}
    return Inputs((section, product(product.grid.at(0, 0))) for section, product in products.items())
