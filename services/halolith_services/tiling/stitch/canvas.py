"""A site's mask as pixels: its tiles side by side, with the places that were mended laid over them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from halolith.wire import Raster
from halolith_services.tiling.mrc.repair import Patch
from halolith_services.tiling.stitch.neighbourhood import Site
from halolith_services.tiling.tiles.grid import Area

Piece = tuple[Area, Raster]


class Canvas:
    def __init__(self, site: Site, load: Callable[[str], Raster], rim_px: int, periodic: bool) -> None:
        """`load` gives a tile's core with a rim of its own halo."""
        self.site, self._load, self._rim_px, self.periodic = site, load, rim_px, periodic
        self._cores = list(site.cores())
        self.known = site.area.grown(rim_px) & site.in_grid
        """Where tiles are not of the site, the rims stand in for them."""
        self.overlays: list[Piece] = []

    def own(self, core: Area) -> Piece | None:
        """What one tile made."""
        key = dict(self._cores)[core]
        return None if key is None else (core.grown(self._rim_px), self._load(key))

    def read(self, area: Area, favouring: Area | None = None) -> Raster:
        """Where it is not known, it is blank. A favoured core's rim stands in for its neighbours."""
        values = np.zeros(area.shape, np.float32)
        near = [core for core, _ in self._cores if core.grown(self._rim_px).overlaps(area)]
        if area & self.site.area != area & self.known:
            for core in near:
                _paste(values, area, self.own(core), self.known)
        for core in (core for core in near if core.overlaps(area)):
            _paste(values, area, self.own(core) or (core, np.broadcast_to(np.float32(0), core.shape)), core)
        if favouring:
            _paste(values, area, self.own(favouring), self.known)
        for piece in self.overlays:
            _paste(values, area, piece, area)
        return values

    def patch(self, zone: Area, editable: Area, laid_over: Piece | None = None) -> Patch:
        """A zone as it will be traced, with enough round it to check the rules."""
        style, whole = self.site.style, self.site.area
        area = zone.grown(style.lattice_px + style.span_px + 2)
        area = area + whole.grown(1) if self.periodic else area
        patch = Patch(area, self.read(area), np.zeros(area.shape, bool))
        _paste(patch.values, area, laid_over, area)
        patch.part(editable).editable[:] = True
        if self.periodic:
            # A sliver at the period's edge also lies in the pixels that wrap round, so a repair must reach those.
            inside, wrapped = patch.part(whole), patch.part(whole.grown(1))
            wrapped.values[:] = np.pad(inside.values, 1, "wrap")
            wrapped.editable[:] |= np.pad(inside.editable, 1, "edge")
        return patch


def _paste(values: Raster, area: Area, piece: Piece | None, only: Area) -> None:
    if piece and (shared := piece[0] & only).overlaps(area):
        shared &= area
        values[shared.within(area)] = piece[1][shared.within(piece[0])]
