"""The model and the optics, as mending uses them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from halolith.wire import Raster
from halolith_services.process.node import NOMINAL
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.pipeline.job_plan import Task
from halolith_services.tiling.stitch.neighbourhood import Site
from halolith_services.tiling.tiles.contours import coverage_of
from halolith_services.tiling.tiles.grid import Area
from halolith_services.tiling.verify.exposure import expose

_NEAR_RESOLUTIONS = 2  # what lies further off is the same in two prints, and drops out of their difference
_NEAR_THRESHOLD = 0.15  # as a share of the threshold, like the next
_HARM = 0.02  # moves a fair edge by λ/NA ÷ 200


@dataclass(frozen=True)
class Healer:
    """Areas are in the site's pixels."""

    task: Task
    peers: Peers
    cancellation: Cancellation
    site: Site

    def windows(self, zone: Area) -> tuple[Area, Area]:
        grid = self.task.grid
        near_px = math.ceil(_NEAR_RESOLUTIONS * grid.node.resolution_nm / grid.pixel_nm)
        context_px = max(grid.plan.halo_px, self.task.rim_px)  # a short halo is what makes tiles disagree
        return (self.site.area,) * 2 if grid.periodic else (zone.grown(near_px), zone.grown(context_px))

    def with_neighbours(self, mask: Raster, window: Area, known: Area) -> Raster:
        """Where the mask is not known, as beyond a region, the drawn shapes stand in for it."""
        if window & known == window or (drawn := self.task.target(self.site.placed(window))) is None:
            return mask
        inside = (window & known).within(window)
        drawn[inside] = mask[inside]
        return drawn

    def harmed(self, meant: Raster, actual: Raster, window: Area, zone: Area) -> bool:
        if np.array_equal(meant, actual):
            return False
        grid = self.task.grid
        before, after = (
            expose(self.peers, grid, coverage_of(mask), window, zone, [NOMINAL], self.cancellation)[0]
            / grid.node.resist_threshold
            - 1
            for mask in (meant, actual)
        )
        matters = (np.minimum(before, after) < _NEAR_THRESHOLD) & (np.maximum(before, after) > -_NEAR_THRESHOLD)
        return bool((abs(after - before)[matters] > _HARM).any())

    def solve_again(self, mask: Raster, editable: Raster, window: Area, zone: Area) -> Raster:
        window, zone = self.site.placed(window), self.site.placed(zone)
        target = self.task.target(window)
        order = self.task.order(window, zone, np.zeros_like(mask) if target is None else target, self.site.home)
        return self.peers.correct(order.mending(mask, editable), self.cancellation)
