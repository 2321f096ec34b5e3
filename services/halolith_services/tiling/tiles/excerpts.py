"""Some polygons in one tile's window, in the forms that imaging and checking take."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.geometry.area import Area
from halolith_services.geometry.polygons import Polygons, repeated
from halolith_services.geometry.raster import filled
from halolith_services.geometry.types import PointNm
from halolith_services.tiling.tiles.cutouts import Cutout
from halolith_services.tiling.tiles.grid import Grid, GridTile

_MOST_VERTICES_SENT = 400_000  # beyond that, a raster is the smaller


class Excerpt:
    """The part of some polygons that lies in a tile's window. It is cut out when first asked for."""

    def __init__(self, shapes: Polygons, grid: Grid, tile: GridTile) -> None:
        self.shapes, self.grid, self.tile = shapes, grid, tile
        self.window_nm = grid.box_nm(tile.window)

    @classmethod
    def of(cls, window: Cutout) -> Excerpt:
        """That of the cutout of a tile's window."""
        return cls(window.drawing.shapes, window.drawing.grid, window.tile)

    @property
    def exposures(self) -> Sequence[Excerpt]:
        """The part that each of its exposures has. With one, that is itself."""
        return [Excerpt(one, self.grid, self.tile) for one in self.shapes.exposures] or [self]

    @cached_property
    def outline(self) -> Outline:
        """The merged shapes, from the window's corner."""
        return self.shapes.outline(self.window_nm)

    @property
    def is_empty(self) -> bool:
        """Whether the window holds none of the shapes."""
        return not len(self.outline.ring_sizes)

    def placed(self) -> Outline:
        """The outline in the layout's coordinates."""
        return self.outline.moved(self.window_nm.left, self.window_nm.bottom)

    def endless(self) -> Outline:
        """The same, and in a period with its neighbouring copies, so that a shape has no edge where it goes on."""
        if not (period_nm := self.grid.period_nm):
            return self.placed()
        copies = repeated(self.shapes.touching(period_nm), period_nm.to_itype(self.shapes.unit_nm))
        return self.shapes.rings(copies.each(), PointNm())

    def raster(self, area: Area) -> Raster:
        """The share of each pixel that the shapes cover, in a part of the window."""
        window, pixel_nm = self.tile.window, self.grid.pixel_nm
        outline = self.outline.moved((window.x0 - area.x0) * pixel_nm, (window.y0 - area.y0) * pixel_nm)
        found = filled(outline, *area.shape, pixel_nm)
        return np.zeros(area.shape, np.float32) if found is None else found

    def lit(self) -> Raster | Outline | None:
        """The shapes as a mask to image, in the form that is the smaller to send. None if there are none."""
        if len(self.outline.vertices_nm) > _MOST_VERTICES_SENT:
            return self.raster(self.tile.window)
        return None if self.is_empty else self.outline
