"""Repair: bringing pixels within the mask rules without a look at the print.

The gradient models keep the rules themselves, so this is for the other models, and for the odd place at a seam. It
goes in rounds. The first few *widen* whatever nearly keeps its rule, which changes least. But widening a line narrows
the space beside it, so later rounds only *simplify*, which cannot undo itself: curves are smoothed, and Manhattan
shapes are cut back. A round treats all violations at once, each from the pixels near it alone. So two tiles that see
the same pixels round a seam repair them alike.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy

from halolith.contract.wire import Raster
from halolith_services.compiled.fields import gaussian
from halolith_services.geometry.area import Area
from halolith_services.geometry.polygons import cut_off
from halolith_services.geometry.raster import RAMP_PX
from halolith_services.geometry.rule_check import FACING_DEG, Violation, rule_span_px, violations
from halolith_services.geometry.tracer import LEVEL, Tracer
from halolith_services.geometry.types import Box, Region
from halolith_services.process.node import MaskRules

_WIDENING_ROUNDS = 3  # enough for a stroke, one for the space that it has narrowed, and one for what that leaves
_ROUNDS = 32  # twice what the worst of the tests' random noise takes
_READ_RULES = 4  # a round changes pixels up to two rules away, and its filters reach two more
_SIGMA_RULES = 0.5  # a line of half its rule then peaks at 0.38 and goes, and one that keeps it peaks at 0.68 and stays

# Cutting a curved polygon later rounds the cut's ends to the grid, so curves keep a little in hand.
_SPARE_STEPS = 2  # one for each of two edges
_SPARE_DEG = 5  # see `SLIVER_UNITS`


@dataclass(frozen=True)
class Repairer:
    """Traces pixels, checks the polygons against the mask rules, and repairs what breaks them."""

    tracer: Tracer
    rules: MaskRules
    clip: Box | None
    """Where the mask ends."""
    periodic: bool
    """A period is written as it is. A region's mask goes on beyond its clip, and so has no edges there."""

    def inspect(self, values: Raster, area: Area, zone: Area) -> tuple[Region, list[Violation]]:
        """The polygons of the pixels over an area, and their violations within a zone."""
        tracer, rules, region = self.tracer, self.rules, self.tracer.trace(values, area)
        if self.clip is not None and not region.bbox().inside(self.clip):
            region = cut_off(region, self.clip)
        region.merged_semantics = False  # contours never overlap, and merging them again is slow
        if rules == MaskRules():
            return region, []
        spare_nm = 0 if tracer.manhattan else _SPARE_STEPS * tracer.grid_nm
        width_nm, space_nm = (nm and nm + spare_nm for nm in (rules.min_width_nm, rules.min_space_nm))
        rules = MaskRules(width_nm, space_nm, rules.min_area_nm2 and (math.sqrt(rules.min_area_nm2) + spare_nm) ** 2)
        found = violations(region, rules, tracer.grid_nm, FACING_DEG + _SPARE_DEG, None if self.periodic else self.clip)
        box = tracer.box(zone)
        return region, [one for one in found if Box(one.start, one.end).touches(box)]

    def repair(self, values: Raster, area: Area, zone: Area) -> tuple[Region, list[Violation]]:
        """Repair the violations within a zone, in place. Gives what `inspect` then does."""
        for round_ in range(_ROUNDS):
            region, found = self.inspect(values, area, zone)
            if not found:
                return region, found
            near = self._around(found) & area
            self._treat(values[near.within(area)], near, found, round_)
        return self.inspect(values, area, zone)

    def _around(self, found: list[Violation]) -> Area:
        """All that a round may read or change for some violations."""
        ends = (Area.holding(self.tracer.pixel_at(point)) for one in found for point in (one.start, one.end))
        return reduce(operator.add, ends).grown(
            _READ_RULES * (rule_span_px(self.rules, self.tracer.pixel_nm) + 1) + RAMP_PX
        )

    def _treat(self, values: Raster, area: Area, found: list[Violation], round_: int) -> None:
        widening = round_ < _WIDENING_ROUNDS
        if not self.tracer.manhattan:
            found = self._smooth(values, area, found, widening)
        elif not (widening and round_):
            found = self._level(values, area, found, filling=widening)
        if opened := {one for one in found if widening and one.kind != "space"}:
            np.maximum(values, self._strokes(area, opened), out=values)
        if closed := set(found) - opened:
            np.minimum(values, 1 - self._strokes(area, closed), out=values)

    def _smooth(self, values: Raster, area: Area, found: list[Violation], widening: bool) -> list[Violation]:
        """Blur the curves round violations, fading out over one rule. Gives those that are left for strokes."""
        # Anything under half its rule changes less by going than by being widened.
        left = [
            one
            for one in found
            if (one.found_nm >= one.rule_nm / 2 and widening) or (one.kind == "area" and not widening)
        ]
        if len(left) == len(found):
            return left
        rule_px = max(self.rules.min_width_nm, self.rules.min_space_nm, self.tracer.pixel_nm) / self.tracer.pixel_nm
        solid = ((values - 0.5) * RAMP_PX + 0.5).clip(0, 1)
        smooth = gaussian(solid, _SIGMA_RULES * rule_px)
        values += (smooth - values) * (1 - self._beyond_px(area, set(found).difference(left)) / rule_px).clip(0, 1)
        return left

    def _level(self, values: Raster, area: Area, found: list[Violation], filling: bool) -> list[Violation]:
        """Round violations, remove the lines that a square of the rule does not fit, after `filling` such gaps.

        Gives the violations that this cannot help, such as two corners that face each other.
        """
        width_px, space_px = (self._whole_px(nm) for nm in (self.rules.min_width_nm, self.rules.min_space_nm))
        before, rule_px = values > LEVEL, max(width_px, space_px)
        after = scipy.ndimage.grey_closing(before, space_px if filling else 1, mode="nearest")
        after = scipy.ndimage.grey_opening(after, width_px, mode="nearest")
        helped = scipy.ndimage.maximum_filter(after != before, rule_px)
        left = [one for one in found if not helped[Area.holding(self.tracer.pixel_at(one.centre)).within(area)].any()]
        values[:] = np.where(self._beyond_px(area, set(found).difference(left)) < rule_px / 2, after, before)
        return left

    def _strokes(self, area: Area, found: Iterable[Violation]) -> Raster:
        """A raster of strokes along some violations. Each is as wide as its rule, however its edges are traced."""
        beyond_px = self._beyond_px(area, found)
        if self.tracer.manhattan:
            return (beyond_px < 0).astype(np.float32)
        return (0.5 - (beyond_px - 2 * self.tracer.tolerance_px) / RAMP_PX).clip(0, 1)

    def _beyond_px(self, area: Area, found: Iterable[Violation]) -> Raster:
        """How far each pixel lies outside the nearest stroke: a round one for curves, and else a square one."""
        tracer, beyond_px = self.tracer, np.full(area.shape, np.inf, np.float32)
        fades_px = rule_span_px(self.rules, tracer.pixel_nm) + RAMP_PX
        for one in found:
            # A square stroke's side may fall on pixel centres, so it is nudged to take those on one side only.
            start, end = (tracer.pixel_at(point) + (0.01 + 0.01j) * tracer.manhattan for point in (one.start, one.end))
            disc_px = one.rule_nm / tracer.pixel_nm / (math.sqrt(math.pi) if one.kind == "area" else 2)
            half_px = self._whole_px(one.rule_nm) / 2 if tracer.manhattan else disc_px
            near = (Area.holding(start) + Area.holding(end)).grown(math.ceil(half_px) + fades_px) & area
            offset, along = np.arange(near.x0, near.x1) + 1j * np.arange(near.y0, near.y1)[:, None] - start, end - start
            offset -= along * ((offset * along.conjugate()).real / (abs(along) ** 2 + 1e-12)).clip(0, 1)
            distance_px = np.maximum(abs(offset.real), abs(offset.imag)) if tracer.manhattan else abs(offset)
            np.minimum(part := beyond_px[near.within(area)], distance_px - half_px, out=part, casting="same_kind")
        return beyond_px

    def _whole_px(self, nm: float) -> int:
        return max(math.ceil(nm / self.tracer.pixel_nm - 1e-6), 1)
