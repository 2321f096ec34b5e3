"""The check, as it is put to parts of a workpiece: to find the weak places, and to say whether a change is better."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith.v1 import halo_pb2, process_pb2
from halolith.v1 import metrics_pb2 as pb
from halolith.verdicts.hotspots import RULE_VIOLATIONS
from halolith_services.geometry.area import Area
from halolith_services.geometry.boxes import box_message
from halolith_services.geometry.combined import Combined
from halolith_services.geometry.hairlines import WithoutHairlines
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import Vector
from halolith_services.tiling.calls.exposure import Scanner, TilePrint
from halolith_services.tiling.inlay.workpiece import Workpiece
from halolith_services.tiling.stitch.fragments import region_from
from halolith_services.tiling.tiles.cutouts import Cutout
from halolith_services.tiling.tiles.grid import Grid
from halolith_services.tiling.tiles.target import Target
from halolith_services.tiling.verify.check import Check, TileView
from halolith_services.tiling.verify.epe import Rays, sites_within
from halolith_services.tiling.verify.grids import context_px
from halolith_services.tiling.verify.masks import CheckedMask
from halolith_services.tiling.verify.prints import Image, corner_prints
from halolith_services.tiling.verify.scorer import inspected
from halolith_services.tiling.verify.zones import CUT_EDGE_RESOLUTIONS


@dataclass(frozen=True)
class Standard:
    """What a workpiece is held to, beside its aim."""

    scanner: Scanner
    node: process_pb2.ProcessNode = field(repr=False)
    node_key: str
    limit_nm: float | None
    drawn: Cutout | None
    """The drawing, where the etch bias makes that differ from the aim."""
    waived: Cutout | None
    limits: tuple[tuple[Cutout, float], ...]


class Score(NamedTuple):
    """What the check finds in an area."""

    faults_nm: Points
    least_dose: float
    most_dose: float
    worst_nm: float
    """The largest edge error at nominal."""
    rules_broken: int
    """It counts those in waived places too."""


class SiteWindows(NamedTuple):
    """The sites in an area, each with the doses at which its edge stays within the tolerance."""

    place_nm: Points
    least_dose: Floats
    most_dose: Floats
    excess_nm: Floats
    """How far it is beyond the limit of a marker, if it lies in one."""


def reach_px(grid: Grid) -> int:
    """How far round an area the check must see."""
    return math.ceil(grid.node.optical_radius_nm / grid.pixel_nm) + context_px(grid.node, grid.pixel_nm)


class Judge:
    """The check on a workpiece, on the job's own pixels."""

    def __init__(self, work: Workpiece, standard: Standard) -> None:
        self._work, self._standard, self._grid = work, standard, standard.scanner.grid

    def score(self, area: Area) -> Score:
        """All the check's faults in an area of the workpiece as it now is, and the doses that its edges allow."""
        view = self._view(area)
        printed = TilePrint(CheckedMask(view, self._work, False), self._scanner(view), view.check.context_px)
        found, corner = inspected(view, [printed])[0].found, complex(view.core_nm.left, view.core_nm.bottom)
        faults_nm = np.array([complex(one.x_nm, one.y_nm) for one in found.hotspots], complex) + corner
        window: pb.CommonWindow = found.window
        doses = window.limits_least.corner.dose, window.limits_most.corner.dose or math.inf
        broken = sum(one.kind in RULE_VIOLATIONS for one in (*found.hotspots, *found.waived.hotspots))
        return Score(faults_nm, *doses, max((abs(one.size_nm) for one in found.worst_sites), default=0), broken)

    def survey(self, area: Area) -> SiteWindows:
        """The sites of an area. It takes a small part of the time of a `score`."""
        view, node = self._view(area), self._grid.node
        sites = sites_within(view.aim.shapes, node, view.owned_nm, view.grid.period_nm)
        sites = sites[~waived.contain(sites.place)] if (waived := self._target.waived) else sites
        pieces = self._work.touching(window_nm := view.aim.window_nm)
        if not len(sites) or pieces.is_empty():
            return SiteWindows(np.empty(0, complex), *np.empty((3, 0)))
        keep, foci_nm = view.tile.core.grown(view.check.context_px), sorted({c.defocus_nm for c in node.process_window})
        lit = self._work.outline(window_nm) if view.grid.periodic else self._work.rings(pieces.each(), window_nm.p1)
        aerials = dict(zip(foci_nm, self._scanner(view).images(lit, view.tile.window, keep, foci_nm), strict=True))
        corner_nm, yardstick = complex((box := view.grid.box_nm(keep)).left, box.bottom), view.check.yardstick
        images = (Image(one, corner_nm, view.grid.pixel_nm) for one in aerials.values())
        least, most = Rays(sites).dose_ranges_in(node, images, yardstick.tolerance_nm)

        limits_nm, excess_nm = view.limits_nm(sites.place), np.zeros(len(sites))
        if (tight := limits_nm < yardstick.limit_nm).any():
            prints, rays = corner_prints(node, aerials, corner_nm, view.grid.pixel_nm), Rays(sites[tight])
            excess_nm[tight] = np.max([abs(rays.errors_nm(one, yardstick)) for one in prints], 0) - limits_nm[tight]
        return SiteWindows(sites.place, least.max(axis=0), most.min(axis=0), excess_nm.clip(0))

    @cached_property
    def _target(self) -> Target:
        standard, aim = self._standard, self._local(self._work.drawn)
        drawn = aim if standard.drawn is None else self._local(standard.drawn)
        waived, work = None if standard.waived is None else self._local(standard.waived), self._work
        if not work.beyond.is_empty():  # beside those, the print is not the mask's own
            at_cut = Mosaic([(work.beyond.sized(work.steps(CUT_EDGE_RESOLUTIONS)), Vector())], work.unit_nm)
            waived = Combined(waived, "+", at_cut) if waived else at_cut
        limits = tuple((self._local(marker), limit_nm) for marker, limit_nm in standard.limits)
        return Target(WithoutHairlines(drawn, self._grid.node.resolution_nm), aim, waived, limits)

    def _local(self, cutout: Cutout) -> Polygons:
        """A cutout's shapes in the workpiece's coordinates."""
        unit_nm = 10.0 ** math.floor(math.log10(self._grid.node.resolution_nm / 1000))
        corner = self._work.near.box_nm(cutout.area).p1
        return Mosaic(
            [(region_from([cutout.outline(cutout.area).moved(corner.x, corner.y)], unit_nm), Vector())], unit_nm
        )

    def _view(self, area: Area) -> TileView:
        """The only tile of a grid whose core is an area. A period has its own."""
        near, grid = self._work.near, self._grid
        core, window = (near.area, near.area) if near.periodic else (area, area.grown(reach_px(grid)))
        plan = halo_pb2.Plan(node=self._standard.node, pixel_nm=grid.pixel_nm, geometry=grid.plan.geometry)
        plan.origin_x_nm, plan.origin_y_nm = near.phase_nm
        plan.columns.add(
            core_start_px=core.x0, core_stop_px=core.x1, window_start_px=window.x0, window_stop_px=window.x1
        )
        plan.rows.add(core_start_px=core.y0, core_stop_px=core.y1, window_start_px=window.y0, window_stop_px=window.y1)
        if near.periodic:
            plan.clip.CopyFrom(box_message(near.box_nm(core)))
        own = Grid(plan)
        return TileView(Check(self._target, own, self._standard.limit_nm, cut_off=False, maps=False), own.at(0, 0))

    def _scanner(self, view: TileView) -> Scanner:
        return replace(self._standard.scanner.on(view.grid), compact=True)
