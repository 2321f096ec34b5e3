"""Undoing the harm that a seam or a repair does to the print.

A model leaves each tile rule-clean and printing well. But two tiles may differ where they meet, and a repair cannot
see the print. So each such place is simulated as the model meant it and as it now is. If the two prints differ, the
model solves the place again, with all round it held still.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from halolith.wire import Raster
from halolith_services.process.node import NOMINAL
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import Area, TilePlace
from halolith_services.tiling.jobs.tiles import TileSolver
from halolith_services.tiling.masks.canvas import Canvas
from halolith_services.tiling.masks.contours import coverage_of
from halolith_services.tiling.masks.repair import Patch, Repairer
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.pipeline import OnProgress, over_tiles
from halolith_services.tiling.scoring.exposure import expose
from halolith_services.tiling.task import Task

_CELL_RESOLUTIONS = 8  # suspect pixels in one cell of this side are mended together
_ROOM_RESOLUTIONS = 1.5  # how far round them the mask may change
_DISAGREEMENT = 0.05  # between two tiles' rasters: their edges lie a fifth of a pixel apart
_NEAR_THRESHOLD = 0.15  # as a share of the threshold, like the next
_HARM = 0.015  # moves a fair edge by λ/NA ÷ 300
_SOLVES = 2

Pixels = NDArray[np.int64]
"""Rows of x and y."""


class Mender:
    def __init__(self, task: Task, canvas: Canvas, solver: TileSolver, peers: Peers) -> None:
        self._task, self._grid, self._canvas, self._solver, self._peers = task, task.grid, canvas, solver, peers
        self._repairer = Repairer.of(task.grid, task.rules, task.manhattan)
        resolution_px = task.grid.node.resolution_nm / task.grid.pixel_nm
        self._room_px = math.ceil(_ROOM_RESOLUTIONS * resolution_px) + self._repairer.span_px
        self._cell_px = max(math.ceil(_CELL_RESOLUTIONS * resolution_px), 4 * self._room_px)
        if task.grid.periodic:
            self._cell_px = task.grid.plan.tile_size_px

    def mend(self, on_progress: OnProgress, cancellation: Cancellation) -> int:
        """Lay the mended places over the canvas. Gives how many of them had to be solved again.

        Cells take four turns, like the colours of a checked cloth. Those of one turn lie too far apart to touch, so
        the result does not depend on their order.
        """
        grid, cells = self._grid, defaultdict[tuple[int, int], list[Pixels]](list)
        for done, (_, pixels) in enumerate(
            over_tiles(grid, grid, self._suspects, self._peers.imaging_at_once, cancellation), start=1
        ):
            on_progress("joining", done, len(grid))
            for cell in np.unique(pixels // self._cell_px, axis=0):
                inside = pixels[(pixels // self._cell_px == cell).all(axis=1)]
                cells[int(cell[0]), int(cell[1])] += [inside.min(axis=0), inside.max(axis=0)]

        done = solved = 0
        for turn in product(range(2), repeat=2):
            places = [self._place(cells[x, y]) for x, y in sorted(cells) if (x % 2, y % 2) == turn]
            mended = []
            for place, (key, again) in over_tiles(grid, places, self._mend, self._solver.at_once, cancellation):
                mended.append((place.core, key))
                done, solved = done + 1, solved + again
                on_progress("mending", done, len(cells))
            for zone, key in mended:
                if key:
                    self._canvas.lay_over(zone, partial(self._solver.fetch, key))
        return solved

    def _suspects(self, tile: TilePlace, cancellation: Cancellation) -> Pixels:
        """Where the joined mask breaks a rule in this core, or differs just outside it from what the tile assumed."""
        grid, own = self._grid, self._canvas.own(tile)
        if own is None:
            return np.empty((0, 2), np.int64)
        near = tile.core.grown(self._room_px) & own[0] & grid.whole
        rows, columns = np.nonzero(abs(self._canvas.read(near) - own[1][near.within(own[0])]) > _DISAGREEMENT)
        pixels = np.column_stack([columns + near.x0, rows + near.y0])

        patch = self._patch(tile.core, self._canvas.read)
        pixels = np.vstack([pixels, self._repairer.faulty_pixels(patch, tile.core)])
        # The edge of a region cuts slivers off everywhere. Nobody can use the mask there, so it is only repaired.
        usable = grid.whole.grown(-2 * self._repairer.span_px - 2) if grid.clip_nm and not grid.periodic else grid.whole
        return pixels[((pixels >= (usable.x0, usable.y0)) & (pixels < (usable.x1, usable.y1))).all(axis=1)]

    def _place(self, pixels: Iterable[Pixels]) -> TilePlace:
        """A small tile whose core is the zone that may change. It takes the name of the tile at its middle."""
        grid, corners = self._grid, np.array(list(pixels))
        (x0, y0), (x1, y1) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
        (owner,) = grid.covering(Area(0, 0, 1, 1).moved((x0 + x1) // 2, (y0 + y1) // 2))
        zone = Area(x0, y0, x1 + 1, y1 + 1).grown(self._room_px) & grid.whole
        return TilePlace(
            owner.row, owner.column, zone, owner.window if grid.periodic else zone.grown(grid.plan.halo_px)
        )

    def _mend(self, place: TilePlace, cancellation: Cancellation) -> tuple[str | None, bool]:
        """The key of the zone's new pixels, if it has any, and whether they were solved again."""
        zone, window = place.core, place.window
        inner = zone.within(window)
        joined = self._with_neighbours(self._canvas.read(window), window)
        meant = self._with_neighbours(self._canvas.read(window, self._grid.at(place.row, place.column)), window)
        mask, editable, solves = joined, np.zeros(window.shape, np.float32), 0
        editable[inner] = 1
        repaired = self._repaired(mask, place)
        while solves < _SOLVES and self._harmed(meant, repaired, place, cancellation):
            if solves:  # the model broke a rule that it cannot see, as at the edge of a period, so the repair must stay
                editable[ndimage.maximum_filter(repaired != mask, 3)] = 0
            meant = mask = repaired.copy()
            mask[inner] = self._solver.solve_again(place, repaired, editable, cancellation)
            repaired, solves = self._repaired(mask, place), solves + 1
        changed = not np.array_equal(repaired, joined)
        return self._solver.keep(repaired[inner]) if changed else None, solves > 0

    def _repaired(self, mask: Raster, place: TilePlace) -> Raster:
        """`mask`, which covers the place's window, held to the rules within its zone."""
        zone, inner = place.core, place.core.within(place.window)

        def read(area: Area) -> Raster:
            values = self._canvas.read(area)
            values[zone.within(area)] = mask[inner]
            return values

        patch = self._patch(zone, read)
        self._repairer.clean_polygons(patch, zone)
        repaired = mask.copy()
        repaired[inner] = patch.part(zone).values
        return repaired

    def _patch(self, zone: Area, read: Callable[[Area], Raster]) -> Patch:
        """The zone as the stitcher will see it, with enough round it to check the rules."""
        area, whole = zone.grown(2 * self._repairer.tracer.lattice_px), self._grid.whole
        patch = Patch(area, read(area), np.zeros(area.shape, bool))
        patch.part(zone).editable[:] = True
        if self._grid.periodic:
            rim = whole.grown(1)
            wrapped = np.pad(read(whole + area)[whole.within(whole + area)], 1, "wrap")
            patch.part(rim).values[:] = wrapped[(rim & area).within(rim)]
        return patch

    def _with_neighbours(self, mask: Raster, window: Area) -> Raster:
        """Beyond a region there is no mask, so the drawn shapes stand in for it."""
        if window & self._grid.whole == window or (drawn := self._task.target(window)) is None:
            return mask
        inside = (window & self._grid.whole).within(window)
        drawn[inside] = mask[inside]
        return drawn

    def _harmed(self, meant: Raster, actual: Raster, place: TilePlace, cancellation: Cancellation) -> bool:
        if np.array_equal(meant, actual):
            return False
        before, after = (
            expose(self._peers, self._grid, coverage_of(mask), place.window, place.core, [NOMINAL], cancellation)[0]
            / self._grid.node.resist_threshold
            - 1
            for mask in (meant, actual)
        )
        matters = (np.minimum(before, after) < _NEAR_THRESHOLD) & (np.maximum(before, after) > -_NEAR_THRESHOLD)
        return bool((abs(after - before)[matters] > _HARM).any())
