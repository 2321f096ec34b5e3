"""Parts of a layout, as the arguments of a stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.geometry.area import Area
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm, Region, VectorNm
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.tiles.target import Marked

_ALIASES_HELD = 64


class Drawing:
    """Some polygons under a grid of tiles, to be cut out a window at a time."""

    def __init__(
        self,
        shapes: Polygons,
        grid: Grid,
        beyond_nm: float = 0,
        alignment_px: int = 1,
        file: str = "",
        strictness: Sequence[Marked] = (),
    ) -> None:
        """Outlines reach `beyond_nm` past their windows. `file` stands for all of the shapes, for `in_file`.

        `strictness` has the areas where a model must place edges more tightly than usual, or not at all.
        """
        self.shapes, self.grid, self.beyond_nm, self.strictness = shapes, grid, beyond_nm, strictness
        self._alignment_px, self._file, self._digests = alignment_px, file, dict[object, str]()
        self.alias = lru_cache(_ALIASES_HELD)(self._find_alias)

    def cutout(self, tile: GridTile, area: Area, digested: bool = True) -> Cutout:
        """What is drawn in an area, as seen from a tile. Leave it un-`digested` only if another key covers the area."""
        x, y = self.grid.columns[tile.column].anchor_px, self.grid.rows[tile.row].anchor_px
        phase_px = ((tile.core.x0 - x) % self._alignment_px, (tile.core.y0 - y) % self._alignment_px)
        digest = (lambda: self._digest(tile, area)) if digested else None
        return Cutout(tile.local(area), phase_px, digest, self, tile)

    def in_file(self, tile: GridTile) -> Cutout:
        """A tile's window, known by its file and its place there. That is quicker than reading a mask's curves."""
        return Cutout(tile.local(tile.window), (0, 0), lambda: self._file + self.alias(tile, tile.window), self, tile)

    def _find_alias(self, tile: GridTile, area: Area) -> str:
        """A name that is quick to find, and that only equal windows of this layout share."""
        box_nm = self.grid.box_nm(area).enlarged(self.beyond_nm)
        if self.grid.repeats_at(tile) or self.shapes.fills(box_nm):
            return " ".join(one.signature(box_nm) for one in (self.shapes, *(marker for marker, _ in self.strictness)))
        return str(area)

    def _digest(self, tile: GridTile, area: Area) -> str:
        if (alias := self.alias(tile, area)) not in self._digests:
            box_nm = self.grid.box_nm(area)
            own = _digest_of(self.shapes.outline(box_nm, self.beyond_nm))
            marks = ((_digest_of(marker.outline(box_nm)), value) for marker, value in self.strictness)
            self._digests[alias] = own and own + "".join(repr(one) for one in marks if one[0])
        return self._digests[alias]


def _digest_of(outline: Outline) -> str:
    return key_of(outline.vertices_nm.tobytes(), outline.ring_sizes.tobytes()) if len(outline.ring_sizes) else ""


@dataclass(frozen=True, repr=False)
class Cutout:
    """What is drawn in an area. Pixels count from the corner of a tile's core, and the `repr` holds the content."""

    area: Area
    phase_px: tuple[int, int]
    """How far, in x and in y, that corner lies past a multiple of the model's alignment."""
    _digest: Callable[[], str] | None
    drawing: Drawing
    tile: GridTile

    def __repr__(self) -> str:
        return repr((self.area, self.phase_px, self._digest and self._digest()))

    def __bool__(self) -> bool:
        """Whether anything may be drawn in it."""
        return self.drawing.shapes.any_within(self.box_nm(self.area)) and (not self._digest or bool(self._digest()))

    def box_nm(self, area: Area) -> BoxNm:
        """Where a part of the cutout lies in the layout."""
        assert area & self.area == area, "a stage may read only what it declares"
        return self.drawing.grid.box_nm(area.moved(self.tile.core.x0, self.tile.core.y0))

    def outline(self, area: Area) -> Outline:
        """The merged shapes in a part of the cutout, from that part's lower left corner."""
        return self.drawing.shapes.outline(self.box_nm(area), self.drawing.beyond_nm)

    def strictness(self, area: Area) -> Raster | None:
        """The drawing's strictness at each pixel of a part of the cutout. None if it is 1 throughout."""
        values = None
        for marker, value in self.drawing.strictness:
            if (covered := marker.raster(self.box_nm(area), self.drawing.grid.pixel_nm)) is not None:
                values = np.where(covered > 0, np.float32(value), np.float32(1) if values is None else values)
        return values

    def on_grid(self, grid_nm: float, phase_nm: tuple[float, float]) -> Region:
        """All its shapes, in steps of the mask grid from the point that lies `phase_nm` before the core's corner."""
        origin_nm = self.drawing.grid.box_nm(self.tile.core).p1 - VectorNm(*phase_nm)
        origin = origin_nm.to_v().to_itype(grid_nm)
        box = self.box_nm(self.area).enlarged(self.drawing.beyond_nm).to_itype(grid_nm)
        return self.drawing.shapes.on_grid(box.moved(-origin), origin, grid_nm)


@dataclass(frozen=True, repr=False)
class Keyed:
    """A few polygons as an argument. The `repr` stands for all of them, which that of a region does not."""

    region: Region

    def __repr__(self) -> str:
        return key_of(sorted(map(str, self.region.each())))
