"""Holding a mask to its rules: check the polygons, mend the pixels, trace again."""

from __future__ import annotations

import math
from dataclasses import dataclass

import klayout.db as db
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from halolith.wire import Raster
from halolith_services.process.node import MaskRules
from halolith_services.tiling.layouts.polygons import cut_off
from halolith_services.tiling.mrc.check import FACING_DEG, Violation, rule_span_px, violations
from halolith_services.tiling.tiles.grid import Area
from halolith_services.tiling.tiles.tracer import LEVEL, Tracer

_PASSES = 6
_ROUNDS = 14
_WIDENING_ROUNDS = 3
_WORTH_WIDENING = 0.4  # of the rule. Anything thinner is removed, which changes less
_RAMP_PX = 4
_SPARE_DEG = 5


@dataclass(frozen=True)
class Sheet:
    """Pixels over `area`. Those that are not `editable` are another's to change."""

    area: Area
    values: Raster
    editable: NDArray[np.bool_]

    def part(self, area: Area) -> Sheet:
        area &= self.area
        return Sheet(area, self.values[area.within(self.area)], self.editable[area.within(self.area)])


class Repairer:
    def __init__(self, tracer: Tracer, rules: MaskRules, clip: db.Box | None, periodic: bool) -> None:
        """The mask ends at `clip`. A period is written as it is, but a region goes on, and has no edges there."""
        self.tracer, self._clip, self._cut = tracer, clip, None if periodic else clip
        self.span_px = rule_span_px(rules, tracer.pixel_nm)
        self._reach_px = 3 * self.span_px + 2  # how far round a cell its repairs are followed up
        # Cutting a curved polygon later moves its edges by up to a grid step, so curves keep a little in hand.
        spare_nm = 0 if tracer.manhattan else 2 * tracer.grid_nm
        width_nm, space_nm = (nm and nm + spare_nm for nm in (rules.min_width_nm, rules.min_space_nm))
        self._rules = MaskRules(width_nm, space_nm, rules.min_area_nm2 * (1.02 if spare_nm else 1))

    def faulty_pixels(self, found: list[Violation]) -> NDArray[np.int64]:
        """Rows of x and y."""
        return np.rint(np.vstack([np.empty((0, 2)), *map(self._along, found)])).astype(np.int64)

    def repair(self, sheet: Sheet, zone: Area) -> tuple[db.Region, list[Violation]]:
        """Mend `sheet` in place. Gives its polygons, and any violations in `zone` that are left."""
        region, found = self.inspect(sheet, zone)
        for severity in range(_PASSES):
            cells = {self.tracer.cell(x, y) for fault in found for x, y in self._along(fault)}
            before = sheet.values.copy() if cells else sheet.values
            for cell in sorted(cells, key=lambda cell: (cell.y0, cell.x0)):
                near = cell.grown(self._reach_px)
                wide = near.grown(self.span_px + 1)
                whole_cells = self.tracer.cell(wide.x0, wide.y0) + self.tracer.cell(wide.x1, wide.y1)
                if sheet.part(near).editable.any():
                    self._mend(sheet.part(whole_cells.grown(1)), near & zone, 2 * severity)
            if not cells or (severity and np.array_equal(before, sheet.values)):
                break
            region, found = self.inspect(sheet, zone)
        return region, found

    def inspect(self, sheet: Sheet, zone: Area) -> tuple[db.Region, list[Violation]]:
        region = self.tracer.trace(sheet.values, sheet.area)
        if self._clip is not None and not region.bbox().inside(self._clip):
            region = cut_off(region, self._clip)
        region.merged_semantics = False  # contours never overlap, and merging them again is slow
        if not self.span_px:
            return region, []
        box = self.tracer.box(zone)
        found = violations(region, self._rules, self.tracer.grid_nm, FACING_DEG + _SPARE_DEG, self._cut)
        return region, [fault for fault in found if db.Box(fault.start, fault.end).touches(box)]

    def _mend(self, sheet: Sheet, zone: Area, first_round: int) -> None:
        mended = self._with_squares if self.tracer.manhattan else self._with_curves
        for round_ in range(first_round, first_round + _ROUNDS):
            _, found = self.inspect(sheet, zone)
            if not found:
                return
            np.copyto(sheet.values, mended(sheet, zone, found, round_), where=sheet.editable)

    def _with_curves(self, sheet: Sheet, zone: Area, found: list[Violation], round_: int) -> Raster:
        """Widen what nearly keeps the rule. Smooth away the rest, and whatever widening does not settle."""
        values, nearest = sheet.values.copy(), np.full(sheet.area.shape, np.inf)
        for fault in found:
            distance = self._distance_px(sheet.area, zone, fault)
            if round_ < _WIDENING_ROUNDS and fault.found_nm >= _WORTH_WIDENING * fault.rule_nm:
                radius = fault.rule_nm / self.tracer.pixel_nm / 2 * (1.24 if fault.kind == "area" else 1.03)
                brush = (0.5 + (radius + 0.06 * round_ - distance) / _RAMP_PX).clip(0, 1)
                _paint(values, brush, opens=fault.kind != "space")
            else:
                np.minimum(nearest, distance, out=nearest)
        if not np.isfinite(nearest).any():
            return values
        reach = self.span_px * (1 + 0.08 * round_)
        solid = ((values - 0.5) * _RAMP_PX + 0.5).clip(0, 1)
        smooth = ndimage.gaussian_filter(solid, 0.36 * reach, mode="nearest")
        blended: Raster = (values + (smooth - values) * (1.6 - nearest / reach).clip(0, 1)).astype(np.float32)
        return blended

    def _with_squares(self, sheet: Sheet, zone: Area, found: list[Violation], round_: int) -> Raster:
        """Level what a square of the rule does not fit, and widen the necks that are left.

        Then only take away, so that no repair can undo another. Beside what has been written, only add.
        """
        pixel_nm, settling = self.tracer.pixel_nm, round_ > _WIDENING_ROUNDS
        width_px, space_px = (
            max(math.ceil(nm / pixel_nm - 1e-6), 1) for nm in (self._rules.min_width_nm, self._rules.min_space_nm)
        )
        before = sheet.values > LEVEL
        filled = ~_opened(~before, space_px)
        levelled = _opened(before if settling else filled, width_px)
        after = before.copy()
        for fault in sorted(found, key=lambda fault: fault.kind == "space"):
            distance = self._distance_px(sheet.area, zone, fault)
            rule_px = math.ceil(fault.rule_nm / pixel_nm - 1e-6)
            near, square = distance < rule_px, distance < rule_px / 2
            adding = round_ >= _ROUNDS and not sheet.editable[near].all()
            wanted = filled if adding else levelled
            if (wanted != before)[square].any() and (settling or round_ == 0):
                after[near] = wanted[near]
            elif settling or round_:
                opens = adding if settling else fault.kind != "space"
                after[near if (before[square] == opens).all() else square] = opens
        return after.astype(np.float32)

    def _along(self, fault: Violation) -> NDArray[np.float64]:
        start, end = self.tracer.pixel_at(fault.start), self.tracer.pixel_at(fault.end)
        return np.linspace(start, end, 2 + int(np.abs(end - start).max()) // 8)

    def _distance_px(self, area: Area, zone: Area, fault: Violation) -> NDArray[np.float64]:
        """From each pixel to the fault's middle line: round for curves, square for Manhattan shapes."""
        start, end = (
            complex(*self.tracer.pixel_at(point)) + (0.01 + 0.01j) * self.tracer.manhattan  # breaks ties
            for point in (fault.start, fault.end)
        )
        offset = np.arange(area.x0, area.x1) + 1j * np.arange(area.y0, area.y1)[:, None] - start
        along = end - start
        offset -= along * ((offset * along.conjugate()).real / (abs(along) ** 2 + 1e-12)).clip(0, 1)
        distance = np.full(area.shape, np.inf)
        near = (zone.grown(2 * self.span_px) & area).within(area)
        offset = offset[near]
        distance[near] = np.maximum(abs(offset.real), abs(offset.imag)) if self.tracer.manhattan else abs(offset)
        return distance


def _paint(values: Raster, brush: NDArray[np.float64], opens: bool) -> None:
    if opens:
        np.maximum(values, brush, out=values, casting="same_kind")
    else:
        np.minimum(values, 1 - brush, out=values, casting="same_kind")


def _opened(bits: NDArray[np.bool_], side_px: int) -> NDArray[np.bool_]:
    """Only what a square of `side_px` fits."""
    opened: NDArray[np.bool_] = ndimage.grey_opening(bits, (side_px, side_px), mode="nearest")
    return opened
