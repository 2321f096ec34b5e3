"""Holding a part of a joined mask to its rules, and undoing the harm that this or a seam does to the print.

A model leaves each tile rule-clean and printing well. But two tiles may differ where they meet, and a repair cannot
see the print. So each such place is simulated as the model meant it and as it now is. If the two prints differ, the
model solves the place again, with all round it held still.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from halolith.wire import Raster
from halolith_services.tiling.mrc.check import Violation
from halolith_services.tiling.stitch.canvas import Canvas, Piece
from halolith_services.tiling.tiles.grid import Area

_CELL_ROOMS = 5  # suspect pixels in one cell of this side are mended together
_DISAGREEMENT = 0.05  # between two tiles' rasters: their edges lie a fifth of a pixel apart
_SOLVES = 2

Pixels = NDArray[np.int64]
"""Rows of x and y."""


class Model(Protocol):
    """What mending asks of the model and the optics. Areas are in a site's pixels, and rasters cover `window`."""

    def windows(self, zone: Area) -> tuple[Area, Area]:
        """To compare two prints in, and to solve in."""

    def with_neighbours(self, mask: Raster, window: Area, known: Area) -> Raster: ...

    def harmed(self, meant: Raster, actual: Raster, window: Area, zone: Area) -> bool: ...

    def solve_again(self, mask: Raster, editable: Raster, window: Area, zone: Area) -> Raster: ...


class Mender:
    """Lays what it changes over the canvas. With no model, it only repairs."""

    def __init__(self, canvas: Canvas, model: Model | None, room_px: int) -> None:
        self._canvas, self._model, self._room_px = canvas, model, room_px
        self.repairer = canvas.site.repairer(canvas.periodic)
        self.laid: list[Piece] = []
        self.places_solved = 0

    def mend_seam(self, watched: Area, territory: Area) -> None:
        """Look for trouble in `watched`, and change nothing outside `territory`."""
        territory &= self._canvas.site.in_grid
        if not (watched.overlaps(territory) and self._canvas.read(watched.grown(self.repairer.span_px)).any()):
            return
        if self._model:
            found = self.repairer.inspect(self._canvas.patch(watched, territory), watched)[1]
            self.mend_places(found, territory, self._disagreeing(watched))
        else:
            self._lay(territory, self._repaired(self._canvas.read(territory), territory, watched))

    def mend_places(self, found: list[Violation], territory: Area, more: Pixels | None = None) -> None:
        pixels = np.vstack([self.repairer.faulty_pixels(found), *([] if more is None else [more])])
        usable = self._canvas.site.in_grid & territory.grown(self.repairer.span_px)
        pixels = pixels[((pixels >= (usable.x0, usable.y0)) & (pixels < (usable.x1, usable.y1))).all(axis=1)]
        cell_px = math.inf if self._canvas.periodic else _CELL_ROOMS * self._room_px
        cells = (pixels - (usable.x0, usable.y0)) // cell_px
        for cell in np.unique(cells, axis=0):
            inside = pixels[(cells == cell).all(axis=1)]
            (x0, y0), (x1, y1) = inside.min(axis=0).tolist(), inside.max(axis=0).tolist()
            if (zone := Area(x0, y0, x1 + 1, y1 + 1).grown(self._room_px) & territory).overlaps(territory):
                self._mend(zone)

    def _disagreeing(self, watched: Area) -> Pixels:
        """Where the joined mask differs from what a tile assumed just outside its core."""
        found = [np.empty((0, 2), np.int64)]
        for core, _ in self._canvas.site.cores():
            if (own := self._canvas.own(core)) and (near := watched & own[0] & self._canvas.known).overlaps(watched):
                rows, columns = np.nonzero(abs(self._canvas.read(near) - own[1][near.within(own[0])]) > _DISAGREEMENT)
                found.append(np.column_stack([columns + near.x0, rows + near.y0]))
        return np.vstack(found)

    def _mend(self, zone: Area) -> None:
        canvas, model = self._canvas, self._model
        assert model
        middle = Area(0, 0, 1, 1).moved((zone.x0 + zone.x1) // 2, (zone.y0 + zone.y1) // 2)
        owner = next((core for core, _ in canvas.site.cores() if core.overlaps(middle)), None)
        near, window = model.windows(zone)
        mask, meant = canvas.read(zone), canvas.read(near, owner)
        editable, repaired, solves = np.ones(zone.shape, np.float32), self._repaired(mask, zone, zone), 0

        def set_in(values: Raster, around: Raster, area: Area) -> Raster:
            around[zone.within(area)] = values
            return around

        while solves < _SOLVES and model.harmed(meant, set_in(repaired, canvas.read(near), near), near, zone):
            if solves:  # the model broke a rule that it cannot see, as at the edge of a period, so the repair must stay
                editable[ndimage.maximum_filter(repaired != mask, 3)] = 0
            whole = set_in(repaired, model.with_neighbours(canvas.read(window), window, canvas.known), window)
            mask = model.solve_again(whole, set_in(editable, np.zeros_like(whole), window), window, zone)
            meant, repaired, solves = (
                set_in(mask, canvas.read(near), near),
                self._repaired(mask, zone, zone),
                solves + 1,
            )
        self.places_solved += solves > 0
        self._lay(zone, repaired)

    def _repaired(self, values: Raster, zone: Area, checked: Area) -> Raster:
        patch = self._canvas.patch(zone, zone, (zone, values))
        self.repairer.clean_polygons(patch, checked)
        return patch.part(zone).values

    def _lay(self, zone: Area, values: Raster) -> None:
        if not np.array_equal(values, self._canvas.read(zone)):
            self.laid.append((zone, values.copy()))
            self._canvas.overlays.append(self.laid[-1])
