"""Scoring masks' polygons against a target's, tile by tile."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import klayout.db as db
import numpy as np
from scipy import ndimage

from halolith.outline import Outline
from halolith.wire import Raster
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.layouts.biased import biased
from halolith_services.tiling.layouts.mosaic import Mosaic
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.layouts.raster import filled
from halolith_services.tiling.mrc.check import rule_span_px, shot_count
from halolith_services.tiling.tiles.grid import Area, Grid, Tile
from halolith_services.tiling.verify.contest import contest_sites
from halolith_services.tiling.verify.defects import drawn_bits
from halolith_services.tiling.verify.epe import Yardstick, holds, sites_within
from halolith_services.tiling.verify.exposure import expose, seen
from halolith_services.tiling.verify.faults import etch_faults, rule_faults
from halolith_services.tiling.verify.findings import Findings
from halolith_services.tiling.verify.grids import context_px
from halolith_services.tiling.verify.inspection import Inspection
from halolith_services.tiling.verify.prints import Image
from halolith_services.tiling.verify.tally import Seams, Tally
from halolith_services.tiling.verify.zones import CUT_EDGE_RESOLUTIONS, Zones, waived_area


@dataclass(frozen=True)
class Scene:
    """One tile's window, with all that lies in it."""

    tile: Tile
    owned_nm: db.DBox
    """The core, as far as it lies in the region."""
    masks: Sequence[tuple[Polygons, int]]
    """With the shots that the tile owns."""
    outlines: Mapping[Polygons, Outline]
    """Of the masks and of what they are held to, from the window's corner."""
    digest: str
    """Equal for scenes that have equal findings, wherever they lie."""


class Scorer:
    def __init__(
        self,
        grid: Grid,
        peers: Peers,
        drawn: Polygons,
        waived: Polygons | None,
        cut_off: bool,
        limit_nm: float | None,
    ) -> None:
        """With a region, the first mask of each scene may be `cut_off` at its edge."""
        self.grid, self._peers, self.drawn = grid, peers, drawn
        self.aim = biased(drawn, -grid.node.etch_bias_nm, grid.period_nm)
        self._waived = waived and waived_area(waived, grid.node)
        self._held_to = [one for one in (self.aim, drawn, self._waived) if one]
        self._yardstick = Yardstick.of(grid.node, limit_nm)
        self._region_nm = None if grid.periodic else grid.clip_nm
        self._cut_edge_nm = CUT_EDGE_RESOLUTIONS * grid.node.resolution_nm if self._region_nm and cut_off else 0
        self._context_px = context_px(grid.node, grid.pixel_nm)
        process = (grid.pixel_nm, grid.periodic, self._yardstick, self._cut_edge_nm, len(self._held_to))
        self._process = repr(process).encode() + grid.plan.node.SerializeToString(deterministic=True)

    def tally(self, extent_nm: db.DBox, seams_nm: Seams | None = None) -> Tally:
        return Tally(self.grid.node, self._yardstick, extent_nm, self._cut_edge_nm, bool(self._waived), seams_nm)

    def repeated(self, tile: Tile) -> bool:
        """Whether a tile lies in an array, or inside one large shape."""
        return self.grid.repeats_at(tile) or self.drawn.fills(self.grid.box_nm(tile.window))

    def likeness(self, tile: Tile) -> tuple[object, ...]:
        """Of repeated tiles: equal where all but the masks is."""
        return [one.signature(self.grid.box_nm(tile.window)) for one in self._held_to], self._geometry(tile)

    def scene(self, tile: Tile, masks: Sequence[Polygons]) -> Scene | None:
        """None for an empty window."""
        window_nm, core_nm = self.grid.box_nm(tile.window), self.grid.box_nm(tile.core)
        outlines = {shapes: shapes.outline(window_nm) for shapes in {*self._held_to, *masks}}
        if not any(len(outlines[shapes].ring_sizes) for shapes in (self.drawn, *masks)):
            return None
        owned_nm = core_nm & self._region_nm if self._region_nm else core_nm
        parts = [(mask, _shots(mask, owned_nm)) for mask in masks]

        lattice_nm = self._anchor_nm(tile) - complex(core_nm.left, core_nm.bottom)
        facts = (self._geometry(tile), lattice_nm, [(mask.unit_nm, shots) for mask, shots in parts])
        digest = hashlib.sha256(self._process + repr(facts).encode())
        for outline in map(outlines.__getitem__, (*self._held_to, *masks)):
            digest.update(
                b"%d" % len(outline.ring_sizes) + outline.vertices_nm.tobytes() + outline.ring_sizes.tobytes()
            )
        return Scene(tile, owned_nm, parts, outlines, digest.hexdigest())

    def score(self, scene: Scene, cancellation: Cancellation) -> list[Findings]:
        """The findings on each of the scene's masks."""
        grid, node, window = self.grid, self.grid.node, scene.tile.window
        keep, stand_in = scene.tile.core.grown(self._context_px), self._stand_in(scene)
        inspection = self._inspection(scene, keep, stand_in)
        zones, limit_nm = inspection.zones, self._yardstick.limit_nm
        lost = list(etch_faults(node, self.drawn, self.aim, limit_nm, grid.period_nm, zones))
        checked_nm = grid.box_nm(keep.grown(rule_span_px(node.mask_rules, grid.pixel_nm)))

        findings = []
        for index, (mask, shots) in enumerate(scene.masks):
            cut_nm = self._region_nm if self._cut_edge_nm and not index else None
            opened = self._raster(scene, mask, window)
            lit = np.minimum(opened + stand_in, 1) if cut_nm and stand_in is not None else opened
            aerials = expose(
                self._peers, grid, lit if lit.any() else None, window, keep, node.process_window, cancellation
            )
            faults = [*lost, *rule_faults(node, mask, checked_nm, cut_nm, zones)]
            opened = seen(grid, opened, window, keep)
            findings.append(inspection.findings(aerials, self._placed(scene, mask), opened, faults))
            findings[-1].found.shots = shots
        return findings

    def _inspection(self, scene: Scene, keep: Area, stand_in: Raster | None) -> Inspection:
        grid, core_nm, keep_nm = self.grid, self.grid.box_nm(scene.tile.core), self.grid.box_nm(keep)
        known = scene.tile.window if grid.periodic else keep
        coverage = {one: seen(grid, self._raster(scene, one, known), known, keep) for one in {self.drawn, self.aim}}
        aim = Image(coverage[self.aim], complex(keep_nm.left, keep_nm.bottom), grid.pixel_nm)

        beside_cut, waived, window = None, None, scene.tile.window
        if stand_in is not None:
            side_px = 2 * round(self._cut_edge_nm / grid.pixel_nm) + 1
            beside_cut = replace(aim, values=ndimage.maximum_filter(stand_in > 0.01, side_px)[keep.within(window)])
        if self._waived:
            waived = Mosaic([(self._waived.clipped(grid.box_nm(window)), db.Vector())], self._waived.unit_nm)
        return Inspection(
            grid.node,
            self._yardstick,
            core_nm,
            self._context_px,
            self._placed(scene, self.drawn),
            drawn_bits(coverage[self.drawn]),
            aim,
            self._share_in_region(core_nm),
            sites_within(self.aim, grid.node, scene.owned_nm, grid.period_nm, self._anchor_nm(scene.tile)),
            contest_sites(self._placed(scene, self.aim), scene.owned_nm) if grid.node.kernel_tables else None,
            Zones(scene.owned_nm, self._region_nm, beside_cut, waived),
        )

    def _stand_in(self, scene: Scene) -> Raster | None:
        """Over the window: the drawn shapes beyond a mask that is cut off. None if there are none."""
        if not self._cut_edge_nm:
            return None
        window = scene.tile.window
        beyond = self._raster(scene, self.aim, window) * (1 - self._share_in_region(self.grid.box_nm(window)))
        return beyond if beyond.any() else None

    def _anchor_nm(self, tile: Tile) -> complex:
        """Where the sites' lattice begins. Tiles that repeat each have their own, so as to be alike."""
        corner = self.grid.box_nm(tile.core).p1
        return complex(corner.x, corner.y) if self.repeated(tile) else 0j

    def _placed(self, scene: Scene, shapes: Polygons) -> Outline:
        corner = self.grid.box_nm(scene.tile.window).p1
        return scene.outlines[shapes].moved(corner.x, corner.y)

    def _raster(self, scene: Scene, shapes: Polygons, area: Area) -> Raster:
        window, pixel_nm = scene.tile.window, self.grid.pixel_nm
        outline = scene.outlines[shapes].moved((window.x0 - area.x0) * pixel_nm, (window.y0 - area.y0) * pixel_nm)
        found = filled(outline, *area.shape, pixel_nm)
        return np.zeros(area.shape, np.float32) if found is None else found

    def _geometry(self, tile: Tile) -> tuple[object, ...]:
        return tile.window.shape, tile.core.within(tile.window), self.grid.clip_within(self.grid.box_nm(tile.window))

    def _share_in_region(self, box_nm: db.DBox) -> Raster:
        region, pixel_nm = self._region_nm or box_nm, self.grid.pixel_nm

        def along(start_nm: float, length_nm: float, low_nm: float, high_nm: float) -> Raster:
            lines = start_nm + pixel_nm * np.arange(round(length_nm / pixel_nm) + 1)
            return (np.diff(lines.clip(low_nm, high_nm)) / pixel_nm).astype(np.float32)

        return np.outer(
            along(box_nm.bottom, box_nm.height(), region.bottom, region.top),
            along(box_nm.left, box_nm.width(), region.left, region.right),
        )


def _shots(mask: Polygons, owned_nm: db.DBox) -> int:
    """Of the polygons as the file has them. Each belongs to the tile that holds its first vertex."""
    polygons = list(mask.touching(owned_nm.enlarged(mask.unit_nm)).each())
    firsts = np.array([complex(at.x, at.y) * mask.unit_nm for at in (one.point_hull(0) for one in polygons)], complex)
    return sum(map(shot_count, compress(polygons, holds(owned_nm, firsts))))
