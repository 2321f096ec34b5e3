"""From solved tiles to each tile's polygons, in any order and on any machine.

Tiles are joined as pixels, in three rounds: seams, corners, and the rest of each core. The parts of one round lie
apart, so none needs another. A seam needs its two tiles, a corner its four, and a core its eight neighbours.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from halolith.wire import Raster
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.maskfile.blocks import Block, drawn_near
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.stitch.canvas import Canvas, Piece
from halolith_services.tiling.stitch.mending import Mender, Model
from halolith_services.tiling.stitch.neighbourhood import Keys, Site
from halolith_services.tiling.tiles.grid import Area, Grid, Tile

_ROOM_RESOLUTIONS = 1.5  # how far round a suspect pixel the mask may change


@dataclass(frozen=True)
class Mended:
    pieces: list[Piece]
    places_solved: int

    def encode(self) -> bytes:
        areas = np.array([(area.x0, area.y0, area.x1, area.y1) for area, _ in self.pieces])
        rasters = (values for _, values in self.pieces)
        np.savez_compressed(file := io.BytesIO(), *rasters, areas=areas, places_solved=self.places_solved)
        return file.getvalue()

    @classmethod
    def decode(cls, data: bytes) -> Mended:
        arrays = np.load(io.BytesIO(data), allow_pickle=False)
        pieces = [(Area(*area), arrays[f"arr_{index}"]) for index, area in enumerate(arrays["areas"].tolist())]
        return cls(pieces, int(arrays["places_solved"]))


@dataclass(frozen=True)
class Joiner:
    grid: Grid
    style: PolygonRules
    load: Callable[[str], Raster]
    once: Callable[[Site, Callable[[], bytes]], bytes]
    """Gives what was made for an equal site, or else makes it and keeps it."""
    rim_px: int = 0
    alignment_px: int = 1
    model_at: Callable[[Site], Model] | None = None
    spill_px: int = 0

    def site(self, tile: Tile, keys: Keys, below: int, left: int, beyond: int = 0) -> Site:
        """The tile, and that many neighbours on each side, as far as the grid goes."""
        rows = range(max(tile.row - below, 0), min(tile.row + beyond + 1, len(self.grid.rows)))
        columns = range(max(tile.column - left, 0), min(tile.column + beyond + 1, len(self.grid.columns)))
        period_px = math.lcm(self.style.lattice_px, self.alignment_px)
        return Site.of(self.grid, self.style, tile, rows, columns, keys, period_px, self.spill_px)

    def seam(self, tile: Tile, keys: Keys, upright: bool) -> Mended:
        """The one to the left of a tile, or below it, but for the ends that lie in corners."""
        site = self.site(tile, keys, below=not upright, left=upright)
        across, along = (site.xs, site.ys) if upright else (site.ys, site.xs)

        def mend(mender: Mender, canvas: Canvas) -> None:
            def band(width: tuple[int, int], keep_off: int) -> Area:
                start, stop = keep_off * (not along.ends[0]), along.bounds[-1] - keep_off * (not along.ends[1])
                return Area(width[0], start, width[1], stop) if upright else Area(start, width[0], stop, width[1])

            reach = min(self._band_px, along.bounds[-1] // 4) + self.style.span_px + 1
            watched = band(across.about_seam(self._band_px // 2, 1 / 4), reach + self.style.span_px + 1)
            mender.mend_seam(watched, band(across.about_seam(self._band_px, 1 / 4), reach))

        return self._mended(site, mend) if len(across.bounds) > 2 else Mended([], 0)

    def corner(self, tile: Tile, keys: Keys) -> Mended:
        """The one at a tile's lower left."""
        site, span_px = self.site(tile, keys, below=1, left=1), self.style.span_px

        def square(wanted_px: int) -> Area:
            (x0, x1), (y0, y1) = (one.about_seam(wanted_px, 1 / 2, span_px // 2 + 1) for one in (site.xs, site.ys))
            return Area(x0, y0, x1, y1)

        def mend(mender: Mender, canvas: Canvas) -> None:
            self._lay_seams(canvas, tile, keys)
            watched_px = self._band_px + 2 * span_px + 2
            mender.mend_seam(square(watched_px), square(watched_px + self._room_px))

        return self._mended(site, mend) if tile.row and tile.column else Mended([], 0)

    def block(self, tile: Tile, keys: Keys, drawn: Polygons | None = None) -> Block:
        """Given what is `drawn`, assist features are put apart."""
        site, grid, span_px = self.site(tile, keys, 1, 1, beyond=1), self.grid, self.style.span_px
        canvas = Canvas(site, self.load, self.rim_px, grid.periodic)
        corners = [one for one in grid.around(tile) if one.row >= tile.row and one.column >= tile.column]
        if self._mends:
            for one in corners:
                self._lay_seams(canvas, one, keys)
            for one in corners:
                _lay(canvas, one, self.corner(one, keys))
        mender = Mender(canvas, self.model_at and self.model_at(site), self._room_px)

        # Neighbours keep their repairs apart. Where the grid ends, they may spill into the empty field.
        zone, territory = (
            site.local(grid.grown_core(tile, at_seams_px, 2 * span_px + 2)) for at_seams_px in (0, -(span_px // 2 + 2))
        )
        if not canvas.read(zone.grown(1)).any():
            return Block.empty()
        region, found = mender.repairer.inspect(canvas.patch(zone, territory), zone)
        if found and self.model_at:
            mender.mend_places(found, territory & site.in_grid)
        if found:
            region, found = mender.repairer.clean_polygons(canvas.patch(zone, territory), zone)

        own = (
            (self.seam(tile, keys, True), self.seam(tile, keys, False), self.corner(tile, keys)) if self._mends else ()
        )
        mended = mender.places_solved + sum(one.places_solved for one in own)
        origin, _ = self.style.origin(grid, tile.core)
        near = drawn_near(drawn, region.bbox(), origin, self.style.grid_nm) if drawn else None
        return Block.cut(region, mender.repairer.tracer.box(zone), near, self.style, found, mended)

    @property
    def _mends(self) -> bool:
        return bool(self.model_at or self.style.span_px)

    @property
    def _room_px(self) -> int:
        return math.ceil(_ROOM_RESOLUTIONS * self.grid.node.resolution_nm / self.grid.pixel_nm) + self.style.span_px

    @property
    def _band_px(self) -> int:
        """How far to each side of a seam the mask may change."""
        return max(3 * self._room_px // 2, 4 * self.style.span_px)

    def _mended(self, site: Site, mend: Callable[[Mender, Canvas], None]) -> Mended:
        def make() -> bytes:
            canvas = Canvas(site, self.load, self.rim_px, periodic=False)
            mender = Mender(canvas, self.model_at and self.model_at(site), self._room_px)
            mend(mender, canvas)
            return Mended(mender.laid, mender.places_solved).encode()

        return Mended.decode(self.once(site, make)) if self._mends and any(site.keys) else Mended([], 0)

    def _lay_seams(self, canvas: Canvas, tile: Tile, keys: Keys) -> None:
        """The four that meet at a tile's lower left corner."""
        for back, upright in product((0, 1), (True, False)):
            row, column = tile.row - back * upright, tile.column - back * (not upright)
            if min(row, column) >= 0:
                _lay(canvas, home := self.grid.at(row, column), self.seam(home, keys, upright))


def _lay(canvas: Canvas, home: Tile, mended: Mended) -> None:
    shift = canvas.site.local(home.core)
    canvas.overlays += [(area.moved(shift.x0, shift.y0), values) for area, values in mended.pieces]
