"""Holding a part of a stitched mask to its rules, and undoing the harm that this or a seam does to the print.

A model leaves each tile within the rules and printing well. But two tiles may differ where they meet, and a repair
cannot see the print. So each such place is simulated as the model meant it and as it now is. If the two prints differ,
the place is *mended*: the model solves it again, with all round it held still.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from halolith.contract.wire import Raster
from halolith_services.compiled.fields import dilate
from halolith_services.geometry.area import Area
from halolith_services.geometry.rule_check import Violation
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.stitch.canvas import Canvas, Patches
from halolith_services.tiling.tiles.cutouts import Cutout

RIM_RESOLUTIONS = 3
"""How much of its halo a tile keeps, to show where its neighbours differ from it. No place is mended with less."""

_ROOM_RESOLUTIONS = 1.5  # how far round a suspect pixel the mask may change
_CELL_ROOMS = 5  # suspect pixels in one cell of this side are mended together
_DISAGREEMENT = 0.05  # between two tiles' rasters: their edges lie a fifth of a pixel apart
_NEAR_RESOLUTIONS = 2  # what lies further off is the same in two prints, and drops out of their difference
_NEAR_THRESHOLD = 0.15  # as a share of the threshold, like the next
_HARM = 0.02  # moves a fair edge by λ/NA ÷ 200
_SOLVES = 2


class Mender:
    """Mends a canvas with a model, and keeps a list of its changes."""

    def __init__(self, canvas: Canvas, model: Model, drawn: Cutout) -> None:
        self._canvas, self._model, self._drawn, self._near = canvas, model, drawn, canvas.near
        self._repairer, self.patches = canvas.near.repairer(), Patches()
        self.room_px = self._px(_ROOM_RESOLUTIONS) + canvas.near.rules.span_px
        self.band_px = max(3 * self.room_px // 2, 4 * canvas.near.rules.span_px)
        """How far to each side of a seam the mask may change: room round a suspect pixel, and for a repair."""

    def watch(self, watched: Area, territory: Area) -> Patches:
        """Mend where `watched` breaks a rule or tiles disagree, changing nothing outside `territory`."""
        if watched.overlaps(territory) and self._canvas.read(watched.grown(self._near.rules.span_px)).any():
            found = self._repairer.inspect(*self._canvas.sheet(watched), watched)[1]
            self.mend(found, territory, *self._disagreeing(watched))
        return self.patches

    def mend(self, found: list[Violation], territory: Area, *suspect: NDArray[np.int64]) -> None:
        """Repair the places round some violations and `suspect` pixels, and mend those whose print has changed."""
        ends = [[self._repairer.tracer.pixel_at(point) for point in (one.start, one.end)] for one in found]
        along = np.concatenate([[], *(np.linspace(a, b, 2 + int(abs(b - a)) // self.room_px) for a, b in ends)])
        pixels = np.vstack([np.column_stack([along.real, along.imag]).round().astype(np.int64), *suspect])
        territory &= self._near.in_grid
        usable = self._near.in_grid & territory.grown(self._near.rules.span_px)
        pixels = pixels[((pixels >= (usable.x0, usable.y0)) & (pixels < (usable.x1, usable.y1))).all(axis=1)]
        cells = (pixels - (usable.x0, usable.y0)) // (math.inf if self._near.periodic else _CELL_ROOMS * self.room_px)
        for cell in np.unique(cells, axis=0):
            inside = pixels[(cells == cell).all(axis=1)]
            (x0, y0), (x1, y1) = inside.min(axis=0).tolist(), inside.max(axis=0).tolist()
            if (zone := Area(x0, y0, x1 + 1, y1 + 1).grown(self.room_px) & territory).overlaps(territory):
                self._mend(zone)

    def _disagreeing(self, watched: Area) -> Iterator[NDArray[np.int64]]:
        """Rows of x and y, where the stitched mask differs from what a tile assumed just outside its core."""
        for area, values in self._canvas.tiles.values():
            if (near := watched & area & self._canvas.known).overlaps(watched):
                rows, columns = np.nonzero(abs(self._canvas.read(near) - values[near.within(area)]) > _DISAGREEMENT)
                yield np.column_stack([columns + near.x0, rows + near.y0])

    def _mend(self, zone: Area) -> None:
        canvas, model, drawn = self._canvas, self._model, self._drawn
        middle = Area(0, 0, 1, 1).moved((zone.x0 + zone.x1) // 2, (zone.y0 + zone.y1) // 2)
        context_px = max(model.grid.plan.halo_px, self._px(RIM_RESOLUTIONS))  # a short halo makes tiles disagree
        near, window = (
            self._near.area if self._near.periodic else zone.grown(px)
            for px in (self._px(_NEAR_RESOLUTIONS), context_px)
        )
        mask, meant = canvas.read(zone), canvas.read(near, next(filter(middle.overlaps, self._near.cores()), None))
        editable, repaired, solves = np.ones(zone.shape, np.float32), self._repaired(mask, zone), 0

        def set_in(values: Raster, around: Raster, area: Area) -> Raster:
            around[zone.within(area)] = values
            return around

        while solves < _SOLVES and _harmed(model, meant, set_in(repaired, canvas.read(near), near), near, zone):
            if solves:  # the model broke a rule that it cannot see, as at the edge of a period, so the repair must stay
                editable[dilate(np.pad(repaired != mask, 1).astype(np.float32), 1, 1)[1:-1, 1:-1] > 0] = 0
            whole, known = model.target(drawn, window), window & canvas.known
            whole[known.within(window)] = canvas.read(known)  # beyond a region, the drawn shapes stand in for the mask
            mask = model.mend(drawn, window, zone, set_in(repaired, whole, window), set_in(editable, 0 * whole, window))
            meant, repaired = set_in(mask, canvas.read(near), near), self._repaired(mask, zone)
            solves += 1
        self.patches.places_mended += solves > 0
        if not np.array_equal(repaired, canvas.read(zone)):
            self.patches.laid.append((zone, repaired))
            canvas.laid.append((zone, repaired))

    def _repaired(self, values: Raster, zone: Area) -> Raster:
        sheet, area = self._canvas.sheet(zone, values)
        self._repairer.repair(sheet, area, zone)
        return sheet[zone.within(area)].copy()

    def _px(self, resolutions: float) -> int:
        return math.ceil(resolutions * self._near.rules.resolution_nm / self._near.rules.pixel_nm)


def _harmed(model: Model, meant: Raster, actual: Raster, window: Area, zone: Area) -> bool:
    """Whether two masks of a window print differently within a zone."""
    if np.array_equal(meant, actual):
        return False
    before, after = (one / model.grid.node.resist_threshold - 1 for one in model.images(window, zone, meant, actual))
    matters = (np.minimum(before, after) < _NEAR_THRESHOLD) & (np.maximum(before, after) > -_NEAR_THRESHOLD)
    return bool((abs(after - before)[matters] > _HARM).any())
