"""Scoring masks' polygons against a target's, tile by tile."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import reduce

import klayout.db as db
import numpy as np
from scipy import ndimage

from halolith.v1 import halo_pb2, process_pb2, tiling_pb2
from halolith.v1 import metrics_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, given
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import Area, Grid, TilePlace
from halolith_services.tiling.layouts.biased import biased
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.layouts.raster import rasterise
from halolith_services.tiling.masks.rules import shot_count, violations
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.pipeline import over_tiles
from halolith_services.tiling.scoring.defects import Bits, find_defects
from halolith_services.tiling.scoring.epe import (
    Floats,
    Yardstick,
    count_violations,
    dose_range,
    edge_errors,
    edge_sites,
)
from halolith_services.tiling.scoring.exposure import expose, latent, seen
from halolith_services.tiling.scoring.prints import intensity_at, printed_share
from halolith_services.tiling.scoring.tally import Findings, Seams, Tally
from halolith_services.tiling.task import Planner

_PIXELS_PER_RESOLUTION = 36  # twice as fine as a solver needs, whatever pixel the mask was made on
_CONTEXT_RESOLUTIONS = 4 / 3  # seen round each core: more than the largest EPE limit
_CUT_EDGE_RESOLUTIONS = 2
_RULE_KINDS = {
    "width": pb.HOTSPOT_KIND_MASK_WIDTH,
    "space": pb.HOTSPOT_KIND_MASK_SPACE,
    "area": pb.HOTSPOT_KIND_MASK_AREA,
}


def plan_scoring(
    planner: Planner,
    choice: process_pb2.NodeChoice,
    tiling: halo_pb2.TilingOptions | None,
    target: tiling_pb2.LayoutSelection,
    extent_nm: db.DBox,
    mask: Polygons,
) -> Grid:
    """The grid covers the mask too, unless it is bound to a region or a period."""
    in_region, periodic = target.HasField("region"), tiling is not None and tiling.HasField("periodic_nm")
    return fine_grid(
        planner, choice, tiling, extent_nm if in_region or periodic else extent_nm + mask.extent_nm, in_region
    )


def fine_grid(
    planner: Planner,
    choice: process_pb2.NodeChoice,
    tiling: halo_pb2.TilingOptions | None,
    extent_nm: db.DBox,
    clip: bool,
) -> Grid:
    """Of the caller's `tiling`, only the pixel and the period count."""
    node, tiling = chosen_node(choice), tiling or halo_pb2.TilingOptions()
    pixel_nm = chosen_pixel_nm(node, given(tiling, "pixel_nm"))
    pixel_nm /= 2 ** max(round(math.log2(pixel_nm * _PIXELS_PER_RESOLUTION / node.resolution_nm)), 0)
    options = halo_pb2.TilingOptions(pixel_nm=pixel_nm, periodic_nm=given(tiling, "periodic_nm"))
    field_px = node.optical_radius_nm / pixel_nm + context_px(node, pixel_nm)
    return Grid(planner.grid_plan(choice, options, clip, extent_nm, field_px))


def context_px(node: ProcessNodeConfig, pixel_nm: float) -> int:
    return math.ceil(_CONTEXT_RESOLUTIONS * node.resolution_nm / pixel_nm)


@dataclass(frozen=True)
class _View:
    """What all masks share in one tile."""

    tile: TilePlace
    keep: Area
    """The core and its context."""
    owned_nm: db.DBox
    drawn: Raster
    """Over `keep`."""
    sites_nm: Floats
    beside_cut: Bits | None
    """Over `keep`: near drawn shapes that stand in for a mask that is cut off."""


class Scorer:
    """Has a tally for each mask. The first mask decides whether a region's edge is a cut edge."""

    def __init__(
        self,
        grid: Grid,
        peers: Peers,
        target: Polygons,
        masks: Sequence[Polygons],
        extent_nm: db.DBox,
        limit_nm: float | None = None,
        seams_nm: Seams = ((), ()),
    ) -> None:
        self._grid, self._peers, self._masks = grid, peers, masks
        self._target = biased(target, -grid.node.etch_bias_nm, grid.period_nm)
        self._yardstick = Yardstick.of(grid.node, limit_nm)
        self._region_nm = None if grid.periodic else grid.clip_nm
        spill_nm = masks[0].unit_nm  # the region's edge is rounded to the mask's grid
        mask_nm = masks[0].extent_nm
        cut_off = self._region_nm and (mask_nm.empty() or mask_nm.inside(self._region_nm.enlarged(spill_nm, spill_nm)))
        self._cut_edge_nm = _CUT_EDGE_RESOLUTIONS * grid.node.resolution_nm if cut_off else 0
        self.tallies = [Tally(grid.node, self._yardstick, extent_nm, seams_nm, self._cut_edge_nm) for _ in masks]

    def run(self, cancellation: Cancellation) -> Iterator[tuple[int, int]]:
        """Fill the tallies, and give the tiles done and the tiles in all along the way."""
        places = self._grid.occupied(lambda box: any(one.any_within(box) for one in (self._target, *self._masks)))
        yield 0, len(places)
        tiles = over_tiles(self._grid, places, self._score, self._peers.imaging_at_once, cancellation)
        for done, (_, found) in enumerate(tiles, start=1):
            for tally, findings in zip(self.tallies, found, strict=False):
                tally.add(findings)
            yield done, len(places)

    def _score(self, tile: TilePlace, cancellation: Cancellation) -> list[Findings]:
        """Nothing for an empty window."""
        grid, window_nm = self._grid, self._grid.box_nm(tile.window)
        rasters = {shapes: rasterise(shapes, window_nm, grid.pixel_nm) for shapes in {self._target, *self._masks}}
        if all(raster is None for raster in rasters.values()):
            return []
        blank = np.zeros(tile.window.shape, np.float32)
        drawn, *opened = (blank if one is None else one for one in map(rasters.get, (self._target, *self._masks)))
        keep, beside_cut = tile.core.grown(context_px(grid.node, grid.pixel_nm)), None
        if self._cut_edge_nm and (stand_in := drawn * (1 - self._share_in_region(window_nm))).any():
            opened[0] = np.minimum(opened[0] + stand_in, 1)
            side_px = 2 * round(self._cut_edge_nm / grid.pixel_nm) + 1
            beside_cut = ndimage.maximum_filter(stand_in > 0.01, side_px)[keep.within(tile.window)]

        owned_nm = grid.box_nm(tile.core) & self._region_nm if self._region_nm else grid.box_nm(tile.core)
        sites = edge_sites(self._target, self._yardstick.step_nm, owned_nm, window_nm, grid.period_nm)
        view = _View(tile, keep, owned_nm, seen(grid, drawn, tile.window, keep), sites, beside_cut)
        return [self._findings(view, *pair, cancellation) for pair in zip(opened, self._masks, strict=True)]

    def _findings(self, view: _View, opened: Raster, mask: Polygons, cancellation: Cancellation) -> Findings:
        grid, node, pixel_nm = self._grid, self._grid.node, self._grid.pixel_nm
        keep_nm, threshold = grid.box_nm(view.keep), node.resist_threshold
        lit = opened if opened.any() else None
        aerials = expose(self._peers, grid, lit, view.tile.window, view.keep, node.process_window, cancellation)
        images = [latent(node, aerial) for aerial in aerials]
        nominal, *others = (printed_share(image, threshold) for image in images)
        bounds = others if len(others) > 1 else [nominal, *others]

        sites_px = (view.sites_nm - (keep_nm.left, keep_nm.bottom, 0, 0)) / (pixel_nm, pixel_nm, 1, 1)
        search_px = self._yardstick.search_nm / pixel_nm
        errors_nm = np.array([edge_errors(image, threshold, sites_px, search_px) for image in images]) * pixel_nm

        merged = mask.touching(keep_nm).merged()
        defects = [spot for spot in self._defects(view, images) if _holds(view.owned_nm, spot.x_nm, spot.y_nm)]
        return Findings(
            l2_nm2=self._area_nm2(view, abs(nominal - view.drawn)),
            pvb_nm2=self._area_nm2(view, reduce(np.maximum, bounds) - reduce(np.minimum, bounds)),
            sites_nm=view.sites_nm[:, :2],
            errors_nm=errors_nm,
            violations=count_violations(images[0], threshold, sites_px, self._yardstick.limit_nm / pixel_nm),
            doses=self._dose_ranges(aerials, sites_px),
            sites_at_cut=self._at_cut(view, view.sites_nm[:, :2]),
            defects=defects,
            defects_at_cut=self._at_cut(view, np.array([(spot.x_nm, spot.y_nm) for spot in defects]).reshape(-1, 2)),
            broken_rules=list(self._broken_rules(merged, mask.unit_nm, view.owned_nm)),
            shots=_shots(merged, mask.unit_nm, view.owned_nm),
        )

    def _dose_ranges(self, aerials: Sequence[Raster], sites_px: Floats) -> Floats:
        node, (x, y, normal_x, normal_y) = self._grid.node, sites_px.T
        offsets = np.array([[-1], [1]]) * self._yardstick.tolerance_nm / self._grid.pixel_nm
        sides = [
            intensity_at(aerial, x + normal_x * offsets, y + normal_y * offsets) / corner.dose
            for aerial, corner in zip(aerials, node.process_window, strict=True)
        ]
        return dose_range(node, *np.stack(sides, axis=1))

    def _defects(self, view: _View, images: Sequence[Raster]) -> Iterator[pb.Hotspot]:
        node, pixel_nm, keep_nm = self._grid.node, self._grid.pixel_nm, self._grid.box_nm(view.keep)
        prints = (image >= node.resist_threshold for image in images)
        for defect in find_defects(view.drawn >= 0.5, prints, node.resolution_nm / pixel_nm):
            yield pb.Hotspot(
                kind=defect.kind,
                x_nm=keep_nm.left + defect.column * pixel_nm,
                y_nm=keep_nm.bottom + defect.row * pixel_nm,
                corner=process_pb2.ProcessCorner(**asdict(node.process_window[defect.print_index])),
            )

    def _broken_rules(self, merged: db.Region, unit_nm: float, owned_nm: db.DBox) -> Iterator[pb.Hotspot]:
        for fault in violations(merged, self._grid.node.mask_rules, unit_nm):
            x_nm, y_nm = fault.centre.x * unit_nm, fault.centre.y * unit_nm
            if _holds(owned_nm, x_nm, y_nm):
                yield pb.Hotspot(kind=_RULE_KINDS[fault.kind], x_nm=x_nm, y_nm=y_nm, size_nm=fault.found_nm)

    def _at_cut(self, view: _View, places_nm: Floats) -> Bits:
        if view.beside_cut is None:
            return np.zeros(len(places_nm), bool)
        keep_nm = self._grid.box_nm(view.keep)
        columns, rows = ((places_nm - (keep_nm.left, keep_nm.bottom)) // self._grid.pixel_nm).astype(int).T
        return view.beside_cut[rows, columns]

    def _area_nm2(self, view: _View, share: Raster) -> float:
        core = view.tile.core
        share = share[core.within(view.keep)] * (
            self._share_in_region(self._grid.box_nm(core)) if self._region_nm else 1
        )
        return float(share.sum(dtype=np.float64)) * self._grid.pixel_nm**2

    def _share_in_region(self, box_nm: db.DBox) -> Raster:
        assert self._region_nm
        region, pixel_nm = self._region_nm, self._grid.pixel_nm

        def along(start_nm: float, length_nm: float, low_nm: float, high_nm: float) -> Raster:
            lines = start_nm + pixel_nm * np.arange(round(length_nm / pixel_nm) + 1)
            return (np.diff(lines.clip(low_nm, high_nm)) / pixel_nm).astype(np.float32)

        return np.outer(
            along(box_nm.bottom, box_nm.height(), region.bottom, region.top),
            along(box_nm.left, box_nm.width(), region.left, region.right),
        )


def _holds(box: db.DBox, x: float, y: float) -> bool:
    return box.left <= x < box.right and box.bottom <= y < box.top


def _shots(merged: db.Region, unit_nm: float, owned_nm: db.DBox) -> int:
    """A polygon belongs to the tile that holds its first vertex."""
    corners = ((polygon, polygon.point_hull(0)) for polygon in merged.each())
    return sum(shot_count(one) for one, at in corners if _holds(owned_nm, at.x * unit_nm, at.y * unit_nm))
