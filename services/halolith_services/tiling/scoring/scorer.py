"""Scoring masks' polygons against a target's, tile by tile."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import reduce

import klayout.db as db
import numpy as np
from scipy import ndimage

from halolith.outline import Outline
from halolith.v1 import metrics_pb2 as pb
from halolith.v1 import process_pb2
from halolith.wire import Raster
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.layouts.biased import biased
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.layouts.raster import filled
from halolith_services.tiling.masks.rules import shot_count, violations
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
from halolith_services.tiling.scoring.findings import Findings
from halolith_services.tiling.scoring.grids import context_px
from halolith_services.tiling.scoring.prints import intensity_at, printed_share
from halolith_services.tiling.scoring.tally import Seams, Tally
from halolith_services.tiling.tiles.grid import Area, Grid, TilePlace

_CUT_EDGE_RESOLUTIONS = 2
_RULE_KINDS = {
    "width": pb.HOTSPOT_KIND_MASK_WIDTH,
    "space": pb.HOTSPOT_KIND_MASK_SPACE,
    "area": pb.HOTSPOT_KIND_MASK_AREA,
}


@dataclass(frozen=True)
class Scene:
    """One tile's window."""

    tile: TilePlace
    owned_nm: db.DBox
    sites_nm: Floats
    drawn: Outline
    masks: Sequence[tuple[Polygons, Outline, int]]
    """With the shots that the tile owns."""
    digest: str
    """Equal for scenes that have equal findings, wherever they lie."""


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
    def __init__(
        self, grid: Grid, peers: Peers, target: Polygons, cut_off: bool, limit_nm: float | None = None
    ) -> None:
        """With a region, the first mask of each scene may be `cut_off` at its edge."""
        self.grid, self._peers, self._drawn = grid, peers, target
        self.target = biased(target, -grid.node.etch_bias_nm, grid.period_nm)
        self._yardstick = Yardstick.of(grid.node, limit_nm)
        self._region_nm = None if grid.periodic else grid.clip_nm
        self._cut_edge_nm = _CUT_EDGE_RESOLUTIONS * grid.node.resolution_nm if self._region_nm and cut_off else 0
        process = (grid.pixel_nm, grid.periodic, self._yardstick, self._cut_edge_nm)
        self._process = repr(process).encode() + grid.plan.node.SerializeToString(deterministic=True)

    def tally(self, extent_nm: db.DBox, seams_nm: Seams | None = None) -> Tally:
        return Tally(self.grid.node, self._yardstick, extent_nm, self._cut_edge_nm, seams_nm)

    def repeated(self, tile: TilePlace) -> bool:
        """If so, an edge that runs out of the window gets its sites from there, so that tiles are alike."""
        return self.grid.repeats_at(tile) or self._drawn.fills(self.grid.box_nm(tile.window))

    def likeness(self, tile: TilePlace) -> tuple[object, ...]:
        """Of repeated tiles: equal where all but the masks is."""
        return self.target.signature(self.grid.box_nm(tile.window)), self._geometry(tile)

    def scene(self, tile: TilePlace, masks: Sequence[Polygons]) -> Scene | None:
        """None for an empty window."""
        grid, window_nm, core_nm = self.grid, self.grid.box_nm(tile.window), self.grid.box_nm(tile.core)
        outlines = {shapes: shapes.outline(window_nm) for shapes in {self.target, *masks}}
        if not any(len(outline.ring_sizes) for outline in outlines.values()):
            return None
        owned_nm = core_nm & self._region_nm if self._region_nm else core_nm
        sites = edge_sites(
            self.target, self._yardstick.step_nm, owned_nm, window_nm, grid.period_nm, self.repeated(tile)
        )
        parts = [(mask, outlines[mask], _shots(mask, owned_nm)) for mask in masks]

        facts = (self._geometry(tile), [(mask.unit_nm, shots) for mask, _, shots in parts])
        digest = hashlib.sha256(self._process + repr(facts).encode())
        digest.update(((sites - (core_nm.left, core_nm.bottom, 0, 0)).round(4) + 0.0).tobytes())
        for outline in map(outlines.__getitem__, (self.target, *masks)):
            digest.update(outline.vertices_nm.tobytes() + outline.ring_sizes.tobytes())
        return Scene(tile, owned_nm, sites, outlines[self.target], parts, digest.hexdigest())

    def score(self, scene: Scene, cancellation: Cancellation) -> list[Findings]:
        grid, tile = self.grid, scene.tile
        keep, beside_cut = tile.core.grown(context_px(grid.node, grid.pixel_nm)), None

        def raster(outline: Outline, area: Area) -> Raster:
            shift_nm = ((tile.window.x0 - area.x0) * grid.pixel_nm, (tile.window.y0 - area.y0) * grid.pixel_nm)
            found = filled(outline.moved(*shift_nm), *area.shape, grid.pixel_nm)
            return np.zeros(area.shape, np.float32) if found is None else found

        opened, known = [raster(outline, tile.window) for _, outline, _ in scene.masks], keep
        if grid.periodic or self._cut_edge_nm:
            known = tile.window
        drawn = raster(scene.drawn, known)
        if self._cut_edge_nm and (stand_in := drawn * (1 - self._share_in_region(grid.box_nm(known)))).any():
            opened[0] = np.minimum(opened[0] + stand_in, 1)
            side_px = 2 * round(self._cut_edge_nm / grid.pixel_nm) + 1
            beside_cut = ndimage.maximum_filter(stand_in > 0.01, side_px)[keep.within(known)]
        view = _View(tile, keep, scene.owned_nm, seen(grid, drawn, known, keep), scene.sites_nm, beside_cut)
        return [
            self._findings(view, lit, mask, shots, cancellation)
            for lit, (mask, _, shots) in zip(opened, scene.masks, strict=True)
        ]

    def _geometry(self, tile: TilePlace) -> tuple[object, ...]:
        return tile.window.shape, tile.core.within(tile.window), self.grid.clip_within(self.grid.box_nm(tile.window))

    def _findings(
        self, view: _View, opened: Raster, mask: Polygons, shots: int, cancellation: Cancellation
    ) -> Findings:
        grid, node, pixel_nm = self.grid, self.grid.node, self.grid.pixel_nm
        keep_nm, threshold = grid.box_nm(view.keep), node.resist_threshold
        lit = opened if opened.any() else None
        aerials = expose(self._peers, grid, lit, view.tile.window, view.keep, node.process_window, cancellation)
        images = [latent(node, aerial) for aerial in aerials]
        nominal, *others = (printed_share(image, threshold) for image in images)
        bounds = others if len(others) > 1 else [nominal, *others]
        found = pb.Metrics(
            l2_nm2=self._area_nm2(view, abs(nominal - view.drawn)),
            pvb_nm2=self._area_nm2(view, reduce(np.maximum, bounds) - reduce(np.minimum, bounds)),
            shots=shots,
        )
        for spot in self._defects(view, images):
            if _holds(view.owned_nm, spot.x_nm, spot.y_nm):
                excused = self._at_cut(view, np.array([[spot.x_nm, spot.y_nm]]))[0]
                (found.cut_edge.hotspots if excused else found.hotspots).append(spot)
        found.hotspots.extend(self._broken_rules(mask.touching(keep_nm).merged(), mask.unit_nm, view.owned_nm))

        sites_px = (view.sites_nm - (keep_nm.left, keep_nm.bottom, 0, 0)) / (pixel_nm, pixel_nm, 1, 1)
        search_px, at_cut = self._yardstick.search_nm / pixel_nm, self._at_cut(view, view.sites_nm[:, :2])
        errors_nm = np.array([edge_errors(image, threshold, sites_px, search_px) for image in images]) * pixel_nm
        worst_nm = errors_nm[abs(errors_nm).argmax(axis=0), np.arange(len(sites_px))]
        off = count_violations(images[0], threshold, sites_px, self._yardstick.limit_nm / pixel_nm)
        if not at_cut.all():
            self._limit_window(found.window, self._dose_ranges(aerials, sites_px[~at_cut]), view.sites_nm[~at_cut])

        corner = grid.box_nm(view.tile.core).p1
        limits = (found.window.limits_least, found.window.limits_most) if found.HasField("window") else ()
        for spot in (*found.hotspots, *found.cut_edge.hotspots, *limits):
            spot.x_nm, spot.y_nm = spot.x_nm - corner.x, spot.y_nm - corner.y
        return Findings(
            found, np.column_stack([view.sites_nm[:, :2] - (corner.x, corner.y), errors_nm[0], worst_nm, off, at_cut])
        )

    def _limit_window(self, window: pb.CommonWindow, doses: Floats, sites_nm: Floats) -> None:
        """`doses` is `[(least, most), corner, site]`: what keeps each edge within the tolerance, at each focus."""
        for limit, by_site, sign in ((window.limits_least, doses[0], 1), (window.limits_most, doses[1], -1)):
            corner, site = np.unravel_index((sign * by_site).argmax(), by_site.shape)
            limit.kind, (limit.x_nm, limit.y_nm) = pb.HOTSPOT_KIND_WINDOW_LIMIT, sites_nm[site, :2]
            limit.corner.dose = by_site[corner, site]
            limit.corner.defocus_nm = self.grid.node.process_window[corner].defocus_nm

    def _dose_ranges(self, aerials: Sequence[Raster], sites_px: Floats) -> Floats:
        node, (x, y, normal_x, normal_y) = self.grid.node, sites_px.T
        offsets = np.array([[-1], [1]]) * self._yardstick.tolerance_nm / self.grid.pixel_nm
        sides = [
            intensity_at(aerial, x + normal_x * offsets, y + normal_y * offsets) / corner.dose
            for aerial, corner in zip(aerials, node.process_window, strict=True)
        ]
        return dose_range(node, *np.stack(sides, axis=1))

    def _defects(self, view: _View, images: Sequence[Raster]) -> Iterator[pb.Hotspot]:
        node, pixel_nm, keep_nm = self.grid.node, self.grid.pixel_nm, self.grid.box_nm(view.keep)
        prints = (image >= node.resist_threshold for image in images)
        for defect in find_defects(view.drawn >= 0.5, prints, node.resolution_nm / pixel_nm):
            yield pb.Hotspot(
                kind=defect.kind,
                x_nm=keep_nm.left + defect.column * pixel_nm,
                y_nm=keep_nm.bottom + defect.row * pixel_nm,
                corner=process_pb2.ProcessCorner(**asdict(node.process_window[defect.print_index])),
            )

    def _broken_rules(self, merged: db.Region, unit_nm: float, owned_nm: db.DBox) -> Iterator[pb.Hotspot]:
        for fault in violations(merged, self.grid.node.mask_rules, unit_nm):
            x_nm, y_nm = fault.centre.x * unit_nm, fault.centre.y * unit_nm
            if _holds(owned_nm, x_nm, y_nm):
                yield pb.Hotspot(kind=_RULE_KINDS[fault.kind], x_nm=x_nm, y_nm=y_nm, size_nm=fault.found_nm)

    def _at_cut(self, view: _View, places_nm: Floats) -> Bits:
        if view.beside_cut is None:
            return np.zeros(len(places_nm), bool)
        keep_nm = self.grid.box_nm(view.keep)
        columns, rows = ((places_nm - (keep_nm.left, keep_nm.bottom)) // self.grid.pixel_nm).astype(int).T
        return view.beside_cut[rows, columns]

    def _area_nm2(self, view: _View, share: Raster) -> float:
        core = view.tile.core
        share = share[core.within(view.keep)] * (
            self._share_in_region(self.grid.box_nm(core)) if self._region_nm else 1
        )
        return float(share.sum(dtype=np.float64)) * self.grid.pixel_nm**2

    def _share_in_region(self, box_nm: db.DBox) -> Raster:
        assert self._region_nm
        region, pixel_nm = self._region_nm, self.grid.pixel_nm

        def along(start_nm: float, length_nm: float, low_nm: float, high_nm: float) -> Raster:
            lines = start_nm + pixel_nm * np.arange(round(length_nm / pixel_nm) + 1)
            return (np.diff(lines.clip(low_nm, high_nm)) / pixel_nm).astype(np.float32)

        return np.outer(
            along(box_nm.bottom, box_nm.height(), region.bottom, region.top),
            along(box_nm.left, box_nm.width(), region.left, region.right),
        )


def _holds(box: db.DBox, x: float, y: float) -> bool:
    return box.left <= x < box.right and box.bottom <= y < box.top


def _shots(mask: Polygons, owned_nm: db.DBox) -> int:
    """Of the polygons as the file has them. Each belongs to the tile that holds its first vertex."""
    corners = ((polygon, polygon.point_hull(0)) for polygon in mask.touching(owned_nm.enlarged(mask.unit_nm)).each())
    return sum(shot_count(one) for one, at in corners if _holds(owned_nm, at.x * mask.unit_nm, at.y * mask.unit_nm))
