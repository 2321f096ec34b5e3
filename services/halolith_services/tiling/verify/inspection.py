"""Judging a mask in one tile, from its aerial images."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats, Points
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith.v1 import metrics_pb2 as pb
from halolith.v1 import process_pb2
from halolith.verdicts.hotspots import PRINT_DEFECTS, RULE_VIOLATIONS
from halolith_services.geometry.area import Area
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.sites import Sites
from halolith_services.geometry.types import BoxNm, Vector
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.calls.exposure import seen, union
from halolith_services.tiling.verify.causes import cause_of
from halolith_services.tiling.verify.check import TileView
from halolith_services.tiling.verify.contest import contest_sites, contest_violations
from halolith_services.tiling.verify.epe import EpeTally, Rays, Yardstick, sites_within
from halolith_services.tiling.verify.faults import (
    Fault,
    edge_faults,
    shape_faults,
    stray_faults,
    worst_of_both,
    worst_places,
)
from halolith_services.tiling.verify.findings import MaskFindings
from halolith_services.tiling.verify.overlay import Aerials, under_overlay
from halolith_services.tiling.verify.patterns import Patterns
from halolith_services.tiling.verify.prints import SUBSAMPLES, CornerPrint, Image, corner_prints, samples_by_strip
from halolith_services.tiling.verify.strays import Strays
from halolith_services.tiling.verify.topology import Bits, Drawn
from halolith_services.tiling.verify.zones import Zone, Zones

_GUARD = 0.03
_WORST_PLACES, _WORST_OF_SMOOTH_EDGES = 50, 3


@dataclass(frozen=True)
class Inspection:
    """The drawing, sites and limits that every mask is judged against in one tile.

    Outlines are in the layout's coordinates.
    """

    node: ProcessNodeConfig
    yardstick: Yardstick
    core_nm: BoxNm
    context_px: int
    """The margin round the tile's core that the rasters cover too, unless they say otherwise."""
    drawing: Outline
    coverage: Image
    """The share of each pixel that is drawn."""
    drawn: Drawn
    strays: Strays
    aim: Image
    """The share of each pixel where resist should be: the drawing, less the etch bias."""
    in_region: tuple[Raster, Raster]
    """The share of each row, and of each column, that lies in the region, over the core alone."""
    sites: Sites
    limits_nm: Floats
    """Each site's EPE limit."""
    contest_sites: tuple[Points, Points] | None
    zones: Zones
    is_smooth: bool
    overlay_nm: float

    @classmethod
    def of(cls, view: TileView, stand_in: Raster | None) -> Inspection:
        """The inspection of a view. `stand_in` has the drawn shapes that continue a mask which is cut off."""
        check, grid, node = view.check, view.grid, view.grid.node
        keep = view.tile.core.grown(check.context_px)
        known, corner = view.tile.window if grid.periodic else keep, grid.box_nm(keep).p1
        covered = {
            one: Image(seen(grid, one.raster(known), known, keep), complex(corner.x, corner.y), grid.pixel_nm)
            for one in {view.drawn, view.aim}
        }
        anchor_nm = complex(view.core_nm.left, view.core_nm.bottom) + view.lattice_nm
        return cls(
            node,
            check.yardstick,
            view.core_nm,
            check.context_px,
            view.drawn.placed(),
            covered[view.drawn],
            Drawn.of(covered[view.drawn], view.drawn.endless()),
            Strays(covered[view.aim], view.aim.endless(), node.resolution_nm),
            covered[view.aim],
            view.share_in_region(view.core_nm),
            sites := sites_within(view.aim.shapes, node, view.owned_nm, grid.period_nm, anchor_nm),
            view.limits_nm(sites.place),
            contest_sites(view.aim.placed(), view.owned_nm) if node.kernel_tables else None,
            _zones(view, keep, covered[view.aim], stand_in),
            check.is_smooth,
            check.overlay_nm,
        )

    def findings(
        self, exposures: Sequence[Aerials], mask: Outline, opened: bool, of_polygons: Iterable[Fault], maps: bool
    ) -> MaskFindings:
        """The metrics, hotspots and site errors of one mask in this tile.

        Each of its `exposures` has the image at dose 1 for each focus. `opened` says whether the mask has anything in
        the tile, and `of_polygons` are the faults that were found without an image.
        """
        node, sites, aerials = self.node, self.sites, union(self.node, exposures)
        prints, zone = self._prints(aerials), self.zones.at(sites.place)
        errors_nm, faults = self._judged(prints)
        found = self._areas_along(errors_nm, zone != Zone.APART) if self.is_smooth else self._areas(prints)
        for moved in under_overlay(node, exposures, self.overlay_nm / self.aim.pixel_nm):
            more_nm, more = self._judged(self._prints(moved))
            errors_nm, faults = np.vstack([errors_nm, more_nm]), worst_of_both(node, faults, more)
        faults += [*edge_faults(node, sites, errors_nm, self.limits_nm, self.zones), *of_polygons]
        if len(exposures) > 1:
            found.exposures, found.overlay_nm = len(exposures), self.overlay_nm
        self._count_violations(found, prints[0], errors_nm[0])

        errors_nm, judged = self.yardstick.reported(errors_nm), zone == Zone.JUDGED
        most = _WORST_OF_SMOOTH_EDGES if self.is_smooth else _WORST_PLACES
        self._list(found, faults, worst_places(node, sites.place[judged], errors_nm[0, judged], most), mask)
        if judged.any():
            self._limit_window(found.window, aerials, sites[judged])

        place, worst_nm = sites.place - self._corner_nm, errors_nm[abs(errors_nm).argmax(axis=0), np.arange(len(sites))]
        groups = (errors_nm[0, judged], worst_nm[judged], errors_nm[0, zone == Zone.AT_CUT])
        errors = np.array([EpeTally(self.yardstick).summary(one) for one in groups])
        rows = np.column_stack([place.real, place.imag, errors_nm[0]])[judged & maps]
        filled = (self._holds_drawing(), opened)
        return MaskFindings(found, errors, rows, filled)

    @property
    def _corner_nm(self) -> complex:
        return complex(self.core_nm.left, self.core_nm.bottom)

    def _prints(self, aerials: Aerials) -> list[CornerPrint]:
        return corner_prints(self.node, aerials, self.aim.corner_nm, self.aim.pixel_nm)

    def _judged(self, prints: Sequence[CornerPrint]) -> tuple[Floats, list[Fault]]:
        """The edge errors `[corner, site]` of the print at each corner, and the faults of its shapes."""
        loosest = replace(self.yardstick, limit_nm=self.limits_nm.max(initial=self.yardstick.limit_nm))
        rays = Rays(self.sites)
        return np.array([rays.errors_nm(one, loosest) for one in prints]), [
            *shape_faults(self.node, self.drawn, prints, self.context_px, self.zones),
            *stray_faults(self.node, self.strays, self._guarded(prints), self.context_px, self.zones),
        ]

    def _areas(self, prints: Sequence[CornerPrint]) -> pb.Metrics:
        (rows, columns), margin, sums = self.in_region, self.context_px, np.zeros(2)
        for strip, (nominal, *others) in samples_by_strip(prints, range(margin, margin + len(rows))):
            bounds, error = others if len(others) > 1 else [nominal, *others], nominal * np.float32(SUBSAMPLES**-2)
            error -= self.aim.values[strip]
            band = (reduce(np.maximum, bounds) - reduce(np.minimum, bounds)).astype(np.float32)
            by_row = [np.einsum("yx,x->y", one[:, margin:-margin], columns) for one in (np.abs(error, out=error), band)]
            sums += (np.array(by_row, float) * rows[strip.start - margin : strip.stop - margin]).sum(axis=1)
        sums *= self.aim.pixel_nm**2
        return pb.Metrics(l2_nm2=sums[0], pvb_nm2=sums[1] / SUBSAMPLES**2)

    def _areas_along(self, errors_nm: Floats, own: Bits) -> pb.Metrics:
        """The same areas along smooth edges, where the sites tell them more exactly than large pixels do."""
        (nominal, *others), lengths_nm = errors_nm[:, own], self.sites.length_nm[own]
        band_nm = np.ptp(others if len(others) > 1 else [nominal, *others], axis=0)
        return pb.Metrics(l2_nm2=abs(nominal) @ lengths_nm, pvb_nm2=band_nm @ lengths_nm)

    def _guarded(self, prints: Sequence[CornerPrint]) -> Sequence[CornerPrint]:
        """Large pixels may miss the very top of a side lobe, so there strays are looked for at slightly worse doses."""
        if not self.is_smooth:
            return prints
        doses = [corner.dose for corner in self.node.process_window]
        worse = (1 + _GUARD * ((dose == max(doses)) - (dose == min(doses))) for dose in doses)
        return [replace(one, level=one.level / times) for one, times in zip(prints, worse, strict=True)]

    def _holds_drawing(self) -> bool:
        (rows, columns), core = self.in_region, slice(self.context_px, -self.context_px)
        return bool((self.drawn.bits[core, core][rows > 0].any(axis=0) & (columns > 0)).any())

    def _count_violations(self, found: pb.Metrics, nominal: CornerPrint, errors_nm: Floats) -> None:
        limit_nm = self.yardstick.limit_nm
        places, off = self.sites.place, (abs(errors_nm) > self.limits_nm).astype(int)
        if self.contest_sites:
            places, normals = self.contest_sites
            off = contest_violations(nominal, nominal.level, places, normals, limit_nm)
        zone = self.zones.at(places)
        found.epe_sites, found.epe_violations = (zone == Zone.JUDGED).sum(), off[zone == Zone.JUDGED].sum()
        found.cut_edge.epe_violations = off[zone == Zone.AT_CUT].sum()

    def _list(self, found: pb.Metrics, faults: Iterable[Fault], worst: Iterable[Fault], mask: Outline) -> None:
        """Add each fault to `found` as a hotspot, in its zone's list. At a cut, only defects are worth listing."""

        @cache
        def patterns(of_mask: bool) -> Patterns:
            return Patterns(mask if of_mask else self.drawing, self.node.resolution_nm, self.node.mask_symmetries)

        def hotspot(fault: Fault) -> pb.Hotspot:
            spot = self._hotspot(fault.kind, fault.place_nm)
            spot.size_nm = fault.size_nm
            if fault.kind == pb.HOTSPOT_KIND_EPE:
                size_nm = self.yardstick.reported(np.array(fault.size_nm))
                spot.size_nm, spot.capped = float(size_nm), bool(self.yardstick.capped(size_nm))
                spot.limit_nm = 0 if fault.limit_nm == self.yardstick.limit_nm else fault.limit_nm
            if fault.corner:
                spot.cause = cause_of(fault, self.node, self.coverage, max(found.exposures, 1))
                spot.corner.CopyFrom(process_pb2.ProcessCorner(**asdict(fault.corner)))
            shapes = patterns(fault.kind in RULE_VIOLATIONS).at(
                fault.place_nm if fault.middle_nm is None else fault.middle_nm
            )
            spot.pattern = zlib.crc32(bytes([fault.kind, bool(fault.size_nm < 0)]), shapes)
            return spot

        lists = {Zone.JUDGED: found.hotspots, Zone.AT_CUT: found.cut_edge.hotspots, Zone.WAIVED: found.waived.hotspots}
        for fault in faults:
            if fault.zone in lists and (fault.zone != Zone.AT_CUT or fault.kind in PRINT_DEFECTS):
                lists[fault.zone].append(hotspot(fault))
        found.worst_sites.extend(map(hotspot, worst))

    def _limit_window(self, window: pb.CommonWindow, aerials: Aerials, sites: Sites) -> None:
        """Name the two sites, and their foci, that bound the doses at which every edge is within the tolerance."""
        images = [replace(self.aim, values=aerial) for aerial in aerials.values()]
        least, most = Rays(sites).dose_ranges_in(self.node, images, self.yardstick.tolerance_nm)
        for limit, by_site, sign in ((window.limits_least, least, 1), (window.limits_most, most, -1)):
            focus, site = np.unravel_index((sign * by_site).argmax(), by_site.shape)
            limit.CopyFrom(self._hotspot(pb.HOTSPOT_KIND_WINDOW_LIMIT, complex(sites.place[site])))
            limit.corner.dose, limit.corner.defocus_nm = by_site[focus, site], list(aerials)[focus]

    def _hotspot(self, kind: pb.HotspotKind.ValueType, place_nm: complex) -> pb.Hotspot:
        return pb.Hotspot(kind=kind, x_nm=place_nm.real - self.core_nm.left, y_nm=place_nm.imag - self.core_nm.bottom)


def _zones(view: TileView, keep: Area, like: Image, stand_in: Raster | None) -> Zones:
    """The zones of a view, with their images over `keep`."""
    check, grid, window = view.check, view.grid, view.tile.window
    beside_cut = waived = waived_share = None
    if stand_in is not None:
        reach_px = round(check.cut_edge_nm / grid.pixel_nm)
        looked = keep.grown(reach_px) & window
        beside_cut = replace(like, values=_near(stand_in[looked.within(window)] > 0.01, reach_px)[keep.within(looked)])
    if whole := check.target.waived:
        waived = Mosaic([(whole.clipped(grid.box_nm(window)), Vector())], whole.unit_nm)
        share = waived.raster(grid.box_nm(keep), grid.pixel_nm)
        waived_share = None if share is None else replace(like, values=share)
    return Zones(view.owned_nm, check.region_nm, beside_cut, waived, waived_share, view.apart_nm)


def _near(bits: Bits, reach_px: int) -> NDArray[Any]:
    """Which pixels have a set one within reach along both axes. Each round doubles the reach so far."""
    for shift in (lambda rows: (rows, slice(None)), lambda columns: (slice(None), columns)):
        done = 0
        while (step := min(done + 1, reach_px - done)) > 0:
            early, late, before = shift(slice(None, -step)), shift(slice(step, None)), bits.copy()
            bits[late] |= before[early]
            bits[early] |= before[late]
            done += step
    return bits
