"""Scoring a mask's polygons against a target's, tile by tile."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import klayout.db as db
import numpy as np

from halolith.errors import require
from halolith.v1 import halo_pb2, metrics_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, given
from halolith_services.process.node import ARF_RESOLUTION_NM
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import Grid, TilePlace, box_message
from halolith_services.tiling.layouts.raster import rasterise
from halolith_services.tiling.layouts.selection import Shapes
from halolith_services.tiling.library import Library, work_area
from halolith_services.tiling.masks.rules import shot_count, violations
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.pipeline import over_tiles
from halolith_services.tiling.scoring.defects import find_defects
from halolith_services.tiling.scoring.epe import SEARCH_LIMITS, count_violations, edge_errors, edge_sites
from halolith_services.tiling.scoring.exposure import expose, seen
from halolith_services.tiling.scoring.prints import printed_share
from halolith_services.tiling.scoring.tally import Findings, Tally
from halolith_services.tiling.task import Planner, with_mask_rules

# The ICCAD-2013 contest's figures. Other optics scale them with λ/NA.
_ARF_LIMIT_NM = 15
_ARF_SITE_STEP_NM = 40

_CONTEXT_PX = 48
_RULE_KINDS = {
    "width": metrics_pb2.HOTSPOT_KIND_MASK_WIDTH,
    "space": metrics_pb2.HOTSPOT_KIND_MASK_SPACE,
    "area": metrics_pb2.HOTSPOT_KIND_MASK_AREA,
}


def evaluate(
    request: pb.EvaluateMaskRequest, library: Library, planner: Planner, peers: Peers, cancellation: Cancellation
) -> pb.EvaluateMaskResponse:
    target, mask = library.shapes(request.target, "target"), library.shapes(request.mask, "mask")
    choice = with_mask_rules(request.node, given(request, "mrc_nm"), "mrc_nm")
    node = chosen_node(choice)
    scale = node.resolution_nm / ARF_RESOLUTION_NM
    limit_nm = request.epe_limit_nm if request.HasField("epe_limit_nm") else round(_ARF_LIMIT_NM * scale, 1)
    require(
        0 < limit_nm <= node.resolution_nm,
        "epe_limit_nm",
        f"the EPE limit must be above 0, and at most {node.resolution_nm:.0f} nm",
    )

    # Twice as fine as a solver needs, whatever pixel the mask was made on.
    pixel_nm = chosen_pixel_nm(node, given(request.tiling, "pixel_nm"))
    pixel_nm /= 2 ** max(round(math.log2(pixel_nm * 36 / node.resolution_nm)), 0)
    context_px = max(_CONTEXT_PX, math.ceil(SEARCH_LIMITS * limit_nm / pixel_nm) + 2)
    options = halo_pb2.TilingOptions(pixel_nm=pixel_nm, periodic_nm=given(request.tiling, "periodic_nm"))
    extent = covered = work_area(target, request.target, "target")
    in_region = request.target.HasField("region")
    require(
        mask.extent_nm.overlaps(extent),
        "mask",
        "the mask lies wholly outside the target: both must be in the same coordinates",
    )
    if not in_region and not options.HasField("periodic_nm"):
        covered = extent + mask.extent_nm
    grid = Grid(
        planner.grid_plan(choice, options, request.target, covered, node.optical_radius_nm / pixel_nm + context_px)
    )

    region = extent if in_region and not grid.periodic else None
    scorer = _Scorer(grid, peers, target, mask, region, context_px, limit_nm, _ARF_SITE_STEP_NM * scale)
    tallies = [Tally(limit_nm, extent, (request.seams_x_nm, request.seams_y_nm), node.resolution_nm) for _ in range(2)]
    for _, pair in over_tiles(grid, grid, scorer.score, lambda: peers.replicas.capacity(None), cancellation):
        for tally, findings in zip(tallies, pair, strict=False):
            tally.add(findings)
    return pb.EvaluateMaskResponse(
        metrics=tallies[0].metrics(),
        uncorrected=tallies[1].metrics(),
        extent=box_message(extent),
        node=grid.plan.node,
        cell=target.cell.name,
        epe_map=tallies[0].epe_map(),
        epe_at_seams=tallies[0].at_seams.message(),
        epe_elsewhere=tallies[0].elsewhere.message(),
    )


@dataclass(frozen=True)
class _Scorer:
    grid: Grid
    peers: Peers
    target: Shapes
    mask: Shapes
    region_nm: db.DBox | None
    context_px: int
    limit_nm: float
    site_step_nm: float

    def score(self, tile: TilePlace, cancellation: Cancellation) -> tuple[Findings, ...]:
        """For the mask, then for the target as its own mask. Nothing for an empty window."""
        grid, window_nm = self.grid, self.grid.box_nm(tile.window)
        drawn, opened = (rasterise(shapes, window_nm, grid.pixel_nm) for shapes in (self.target, self.mask))
        if drawn is None and opened is None:
            return ()
        drawn, opened = (np.zeros(tile.window.shape, np.float32) if one is None else one for one in (drawn, opened))
        if self.region_nm and self.mask.extent_nm.inside(self.region_nm.enlarged(1e-3, 1e-3)):
            # The mask was cut off at the region, so the drawn shapes stand in for its neighbours.
            opened = np.minimum(opened + drawn * (1 - self._share_in_region(window_nm)), 1)
        return self._findings(tile, drawn, opened, self.mask, cancellation), self._findings(
            tile, drawn, drawn, self.target, cancellation
        )

    def _findings(
        self, tile: TilePlace, drawn: Raster, opened: Raster, polygons: Shapes, cancellation: Cancellation
    ) -> Findings:
        grid, node, pixel_nm = self.grid, self.grid.node, self.grid.pixel_nm
        keep = tile.core.grown(self.context_px)
        keep_nm, core_nm = grid.box_nm(keep), grid.box_nm(tile.core)
        owned_nm = core_nm & self.region_nm if self.region_nm else core_nm

        images = expose(
            self.peers, grid, opened if opened.any() else None, tile.window, keep, node.process_window, cancellation
        )
        nominal, *others = (printed_share(image, node.resist_threshold) for image in images)
        bounds = others if len(others) > 1 else [nominal, *others]
        widest, narrowest = reduce(np.maximum, bounds), reduce(np.minimum, bounds)
        drawn = seen(grid, drawn, tile.window, keep)

        def area_nm2(share: Raster) -> float:
            share = share[tile.core.within(keep)] * (self._share_in_region(core_nm) if self.region_nm else 1)
            return float(share.sum(dtype=np.float64)) * pixel_nm**2

        sites = edge_sites(
            self.target.touching(grid.box_nm(tile.window)), self.target.unit_nm, self.site_step_nm, owned_nm
        )
        sites_px = (sites - (keep_nm.left, keep_nm.bottom, 0, 0)) / (pixel_nm, pixel_nm, 1, 1)
        probe = (images[0], node.resist_threshold, sites_px, self.limit_nm / pixel_nm)
        violated, errors_nm = count_violations(*probe), edge_errors(*probe) * pixel_nm

        hotspots = [
            metrics_pb2.Hotspot(kind=metrics_pb2.HOTSPOT_KIND_EPE, x_nm=x, y_nm=y, size_nm=error)
            for (x, y), error in zip(sites[violated > 0, :2], errors_nm[violated > 0], strict=True)
        ]
        hotspots += [
            metrics_pb2.Hotspot(kind=kind, x_nm=keep_nm.left + column * pixel_nm, y_nm=keep_nm.bottom + row * pixel_nm)
            for kind, (row, column) in find_defects(drawn >= 0.5, nominal >= 0.5, np.maximum(widest, nominal) > 0)
        ]
        merged = polygons.touching(keep_nm).merged()
        hotspots += self._rule_hotspots(merged, polygons.unit_nm)
        owned = [spot for spot in hotspots if _holds(owned_nm, spot.x_nm, spot.y_nm)]
        return Findings(
            l2_nm2=area_nm2(abs(nominal - drawn)),
            pvb_nm2=area_nm2(widest - narrowest),
            epe_violations=int(violated.sum()),
            sites_nm=sites,
            errors_nm=errors_nm,
            hotspots=owned,
            shots=_shots(merged, polygons, owned_nm),
        )

    def _rule_hotspots(self, merged: db.Region, unit_nm: float) -> Iterator[metrics_pb2.Hotspot]:
        for fault in violations(merged, self.grid.node.mask_rules, unit_nm):
            x_nm, y_nm = fault.centre.x * unit_nm, fault.centre.y * unit_nm
            yield metrics_pb2.Hotspot(kind=_RULE_KINDS[fault.kind], x_nm=x_nm, y_nm=y_nm, size_nm=fault.found_nm)

    def _share_in_region(self, box_nm: db.DBox) -> Raster:
        assert self.region_nm
        region, pixel_nm = self.region_nm, self.grid.pixel_nm

        def along(start_nm: float, length_nm: float, low_nm: float, high_nm: float) -> Raster:
            lines = start_nm + pixel_nm * np.arange(round(length_nm / pixel_nm) + 1)
            return (np.diff(lines.clip(low_nm, high_nm)) / pixel_nm).astype(np.float32)

        return np.outer(
            along(box_nm.bottom, box_nm.height(), region.bottom, region.top),
            along(box_nm.left, box_nm.width(), region.left, region.right),
        )


def _holds(box: db.DBox, x: float, y: float) -> bool:
    return box.left <= x < box.right and box.bottom <= y < box.top


def _shots(merged: db.Region, shapes: Shapes, owned_nm: db.DBox) -> int:
    """A polygon belongs to the tile that holds its first vertex."""
    corners = ((polygon, polygon.point_hull(0)) for polygon in merged.each())
    return sum(shot_count(one) for one, at in corners if _holds(owned_nm, at.x * shapes.unit_nm, at.y * shapes.unit_nm))
