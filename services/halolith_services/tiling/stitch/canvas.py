"""A neighbourhood's mask as pixels: its tiles side by side, with the places that were changed laid over them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from halolith.contract.wire import Raster
from halolith_services.geometry.area import Area
from halolith_services.tiling.stitch.neighbourhood import Neighbourhood
from halolith_services.tiling.storage.arrays import packed, unpacked

Patch = tuple[Area, Raster]


@dataclass
class Patches:
    """What one round of stitching has changed, from the corner of its home tile's core."""

    laid: list[Patch] = field(default_factory=list)
    places_mended: int = 0

    def encode(self) -> bytes:
        """The patches as compressed arrays."""
        areas = np.array([(area.x0, area.y0, area.x1, area.y1) for area, _ in self.laid])
        return packed(self.places_mended, areas, *(values for _, values in self.laid))

    @classmethod
    def decode(cls, data: bytes) -> Patches:
        """What `encode` was given."""
        mended, areas, *rasters = unpacked(data)
        return cls([(Area(*area), values) for area, values in zip(areas.tolist(), rasters, strict=True)], int(mended))


class Canvas:
    """The mask of a neighbourhood. Beyond its cores, the tiles' rims stand in for their neighbours."""

    def __init__(
        self, near: Neighbourhood, tiles: Iterable[Patch], earlier: Iterable[tuple[Area, Patches]] = ()
    ) -> None:
        """Each of `tiles` is a core and its pixels with their rim. Each of `earlier` comes with its home core."""
        self.near, self.known = near, near.area.grown(near.rim_px) & near.in_grid
        self.tiles = {core: (core.grown(near.rim_px), values) for core, values in tiles}
        self.laid = [
            (area.moved(home.x0, home.y0), values) for home, patches in earlier for area, values in patches.laid
        ]

    def read(self, area: Area, favouring: Area | None = None) -> Raster:
        """The pixels of an area, blank where they are not known. A favoured core's rim stands in for its neighbours."""
        values = np.zeros(area.shape, np.float32)
        if area & self.near.area != area & self.known:
            for tile in self.tiles.values():
                _paste(values, area, tile, self.known)
            values[(self.near.area & area).within(area)] = 0
        for core, tile in self.tiles.items():
            _paste(values, area, tile, core)
        if favouring in self.tiles:
            _paste(values, area, self.tiles[favouring], self.known)
        for patch in self.laid:
            _paste(values, area, patch, area)
        return values

    def sheet(self, zone: Area, instead: Raster | None = None) -> tuple[Raster, Area]:
        """The pixels from which a zone is traced and checked, and their area. The zone may hold others `instead`."""
        rules, whole = self.near.rules, self.near.area
        area = zone.grown(rules.lattice_px + rules.span_px + 2)
        values = self.read(area := area + whole.grown(1) if self.near.periodic else area)
        if instead is not None:
            values[zone.within(area)] = instead
        if self.near.periodic:  # so that contours run on through the period's edges
            values[whole.grown(1).within(area)] = np.pad(values[whole.within(area)], 1, "wrap")
        return values, area


def _paste(values: Raster, area: Area, patch: Patch, only: Area) -> None:
    if (shared := patch[0] & only).overlaps(area):
        shared &= area
        values[shared.within(area)] = patch[1][shared.within(patch[0])]
