"""What a check holds masks to, as a whole and as each tile sees it."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith.contract.wire import Raster
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.rule_check import rule_span_px
from halolith_services.geometry.types import BoxNm
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.tiles.cutouts import Drawing
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.tiles.target import Target
from halolith_services.tiling.verify.epe import Yardstick
from halolith_services.tiling.verify.grids import context_px
from halolith_services.tiling.verify.tally import Seams, Tally
from halolith_services.tiling.verify.zones import CUT_EDGE_RESOLUTIONS

_VIEWS_HELD = 8  # the stages of one task share their view


class Check:
    """One target on the grid where prints are measured, and the limits that they must keep."""

    def __init__(
        self, target: Target, grid: Grid, limit_nm: float | None, cut_off: bool, maps: bool, overlay_nm: float = 0
    ) -> None:
        """With a region, the mask may be `cut_off` at its edge. Only if it `maps` errors do findings hold each site."""
        self.target, self.grid, self.maps = target, grid, maps
        self.overlay_nm = overlay_nm
        """How far apart the exposures of a mask may lie, if it has several."""
        self.is_smooth = target.apart is not None
        """Whether it is of a die's smooth edges alone."""
        self.yardstick = Yardstick.of(grid.node, limit_nm)
        self.region_nm = None if grid.periodic else grid.clip_nm
        self.cut_edge_nm = CUT_EDGE_RESOLUTIONS * grid.node.resolution_nm if self.region_nm and cut_off else 0
        self.context_px = context_px(grid.node, grid.pixel_nm)
        self.view = lru_cache(_VIEWS_HELD)(self._view)
        read = (target.drawn, target.aim, target.waived, target.apart, *(marker for marker, _ in target.limits))
        self._drawings = [Drawing(one, grid) for one in dict.fromkeys(read) if one]
        self._hairlines_nm: dict[object, list[tuple[float, float]]] = {}
        limits = (self.yardstick, bool(target.waived), [limit_nm for _, limit_nm in target.limits], overlay_nm)
        self._key = key_of(grid.plan.node, grid.pixel_nm, grid.periodic, limits, self.cut_edge_nm, maps, self.is_smooth)

    def tiles(self, mask: Polygons) -> list[GridTile]:
        """The tiles whose windows may hold any of the target or of a mask, in order."""
        every = (self.target.aim, self.target.drawn, mask)
        return self.grid.occupied(lambda box: any(one.any_within(box) for one in every))

    def tally(self, extent_nm: BoxNm, seams_nm: Seams | None = None) -> Tally:
        """An empty tally for one mask's findings."""
        return Tally(self.grid.node, self.yardstick, extent_nm, self.cut_edge_nm, bool(self.target.waived), seams_nm)

    def _view(self, tile: GridTile) -> TileView:
        view, core = TileView(self, tile), tile.local(tile.core)
        clip, corner = self.grid.clip_within(view.drawn.window_nm), view.core_nm.p1
        if (alias := (self._drawings[0].alias(tile, tile.window), core, clip)) not in self._hairlines_nm:
            found = (at - corner for at in self.target.drawn.hairlines(view.owned_nm))
            self._hairlines_nm[alias] = sorted((round(at.x, 4), round(at.y, 4)) for at in found)
        view.hairlines_nm = self._hairlines_nm[alias]
        held_to = [one.cutout(tile, tile.window) for one in self._drawings]
        view.key = key_of(self._key, core, clip, view.lattice_nm, held_to, view.hairlines_nm)
        return view


class TileView:
    """All that a tile's findings depend on, but for the masks. Its `repr` leaves out where the tile lies."""

    key: str
    hairlines_nm: list[tuple[float, float]]
    """Those in the core, from its corner."""

    def __init__(self, check: Check, tile: GridTile) -> None:
        self.check, self.grid, self.tile = check, check.grid, tile
        self.core_nm = self.grid.core_nm(tile)
        self.owned_nm = self.core_nm & (check.region_nm or self.core_nm)
        """The core, as far as it lies in the region."""
        self.drawn = Excerpt(check.target.drawn, self.grid, tile)
        self.aim = self.drawn if check.target.aim is check.target.drawn else Excerpt(check.target.aim, self.grid, tile)

    def __repr__(self) -> str:
        return self.key

    @cached_property
    def in_plane(self) -> bool:
        """Whether drawn shapes are known to cover the window."""
        return self.drawn.shapes.fills(self.drawn.window_nm)

    @cached_property
    def lattice_nm(self) -> complex:
        """From the core's corner to where the sites' lattice begins. Where tiles may repeat, each has its own."""
        repeats = self.grid.repeats_at(self.tile) or self.in_plane or self.check.is_smooth
        return 0j if repeats else -complex(self.core_nm.left, self.core_nm.bottom)

    @cached_property
    def checked_nm(self) -> BoxNm:
        """As far round the core as the mask rules are checked."""
        span_px = rule_span_px(self.grid.node.mask_rules, self.grid.pixel_nm)
        return self.grid.box_nm(self.tile.core.grown(self.check.context_px + span_px))

    @cached_property
    def apart_nm(self) -> list[BoxNm]:
        """The boxes in the window that other checks judge."""
        apart = self.check.target.apart
        return (
            [BoxNm(one.bbox()) * apart.unit_nm for one in apart.touching(self.drawn.window_nm).each()] if apart else []
        )

    def limits_nm(self, places_nm: Points) -> Floats:
        """The EPE limit at each of some places."""
        found = np.full(len(places_nm), self.check.yardstick.limit_nm)
        for marker, limit_nm in self.check.target.limits:
            found[marker.contain(places_nm)] = limit_nm
        return found

    def share_in_region(self, box_nm: BoxNm) -> tuple[Raster, Raster]:
        """The share of each row of a box's pixels, and of each column, that lies in the region."""
        region, pixel_nm = self.check.region_nm or box_nm, self.grid.pixel_nm

        def along(start_nm: float, length_nm: float, low_nm: float, high_nm: float) -> Raster:
            lines = start_nm + pixel_nm * np.arange(round(length_nm / pixel_nm) + 1)
            return (np.diff(lines.clip(low_nm, high_nm)) / pixel_nm).astype(np.float32)

        return (
            along(box_nm.bottom, box_nm.height(), region.bottom, region.top),
            along(box_nm.left, box_nm.width(), region.left, region.right),
        )
