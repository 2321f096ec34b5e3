"""Having the model solve one zone of a workpiece again, with all round it held still."""

from __future__ import annotations

import math

import numpy as np

from halolith.contract.moves import Edges, Floats, Moves
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith.v1 import inference_pb2
from halolith_services.geometry.area import Area
from halolith_services.geometry.polygons import cut_off
from halolith_services.geometry.raster import RAMP_PX, filled, ramped
from halolith_services.geometry.rule_check import violations
from halolith_services.geometry.types import Box, Region
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.inlay.inlays import Inlay
from halolith_services.tiling.inlay.workpiece import Workpiece
from halolith_services.tiling.mrc.retreat import Traced, retreated
from halolith_services.tiling.stitch.fragments import region_from
from halolith_services.tiling.stitch.mending import RIM_RESOLUTIONS

STILL_PX = RAMP_PX / 2 + 0.5
"""How far inside a zone's border the mask stays as it was, so that the new polygons meet the old."""


def context_px(model: Model) -> int:
    """How far round a zone the model must see."""
    grid = model.grid
    return max(grid.plan.halo_px, math.ceil(RIM_RESOLUTIONS * grid.node.resolution_nm / grid.pixel_nm))


class ZoneSolver:
    """Gives the inlays for one zone, and lays none."""

    def __init__(self, work: Workpiece, model: Model, moves: bool, zone: Region, allowed: Region | None) -> None:
        """The job's mask ends with `moves` of its edges, or else is traced. Only what is `allowed` changes."""
        self._work, self._model, self._moves, self._zone, self._allowed = work, model, moves, zone, allowed
        near, rules = work.near, work.rules
        self._area = work.pixels(zone.bbox())
        self._window = near.area if near.periodic else self._area.grown(context_px(model))
        self._sheet = self._area.grown(rules.lattice_px + rules.span_px + 2) & self._window
        inner = work.outline_of(zone.sized(-math.ceil(STILL_PX * rules.pixel_nm / rules.grid_nm)), self._window)
        covered = filled(inner, *self._window.shape, rules.pixel_nm)
        self._editable = np.zeros(self._window.shape, np.float32) if covered is None else np.floor(covered)

    def afresh(self) -> Inlay | None:
        """The zone as the model solves it from the drawing. Curves are also settled against the mask round them."""
        work, model, window = self._work, self._model, self._window
        if model.described.moving == inference_pb2.MOVING_DRAWN_EDGES:
            return work.spliced(self._moved(None, None, None), self._zone, self._allowed)
        fresh = model.correct(work.drawn, self._sheet, window=window)
        if self._moves or work.rules.manhattan:
            return work.spliced(self._traced(fresh), self._zone, self._allowed)
        mask, sheet = self._pixels(), self._sheet.within(window)
        np.copyto(mask[sheet], fresh, where=self._editable[sheet] == 1)
        return self._settled(mask, None)

    def from_where_it_is(self, dose_margin: float | None = None) -> Inlay | None:
        """The zone once its edges have moved on. A weak place has a `dose_margin`, and gets more effort."""
        if not self._moves:
            return self._settled(self._pixels(), dose_margin)
        start = self._work.outline(self._work.near.box_nm(self._window), self._work.rules.resolution_nm)
        return self._work.spliced(self._moved(start, self._editable, dose_margin), self._zone, self._allowed)

    def _pixels(self) -> Raster:
        work, window = self._work, self._window
        mask = ramped(work.outline(work.near.box_nm(window)), *window.shape, work.rules.pixel_nm)
        return mask.round() if work.rules.manhattan else mask

    def _settled(self, mask: Raster, dose_margin: float | None) -> Inlay | None:
        work, model, window, sheet = self._work, self._model, self._window, self._sheet
        if model.described.can_mend:
            values = model.mend(work.drawn, window, sheet, mask, self._editable, dose_margin)
        else:
            values = mask[sheet.within(window)].copy()
        return work.spliced(self._traced(values), self._zone, self._allowed)

    def _traced(self, values: Raster) -> Region:
        """The polygons of the sheet's pixels, repaired within the zone."""
        values, checked = np.array(values), self._area.grown(-math.ceil(STILL_PX))
        return self._work.near.repairer().repair(values, self._sheet, checked)[0]

    def _moved(self, start: Outline | None, movable: Raster | None, dose_margin: float | None) -> Region:
        work, rules, corner = self._work, self._work.rules, self._work.near.box_nm(self._window).p1
        if not len((start or work.drawn.outline(self._window)).ring_sizes):
            return Region()
        x_nm, y_nm = (round(nm, 5) % rules.grid_nm for nm in (corner.x, corner.y))
        onto = inference_pb2.MoveOptions(grid_nm=rules.grid_nm, grid_phase_x_nm=x_nm, grid_phase_y_nm=y_nm)
        asked = (work.drawn, self._area & self._window, onto, start, self._window, movable, dose_margin)
        moves, box = self._model.move(*asked).moves.shifted(corner.x, corner.y), self._box(self._sheet)

        def traced(offsets_nm: Floats) -> Traced:
            outline = Moves(moves.fragments, offsets_nm, moves.assists).outline()
            region = cut_off(region_from((outline, moves.assists), rules.grid_nm), box)
            found = violations(region, rules.mrc, rules.grid_nm, cut=box)
            return region, [one for one in found if self._zone.bbox().contains(one.centre)]

        return retreated(Edges(moves.fragments), moves.offsets_nm, rules.grid_nm, traced)[0]

    def _box(self, area: Area) -> Box:
        return self._work.near.box_nm(area).to_itype(self._work.rules.grid_nm)
