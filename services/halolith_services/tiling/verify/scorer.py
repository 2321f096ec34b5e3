"""Scoring masks' polygons against a target's, tile by tile."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.outline import Outline
from halolith.wire import Raster
from halolith_services.raster import filled
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.cancellation import current_cancellation
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.exposure import at_each_focus, seen
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.layouts.biased import biased
from halolith_services.tiling.layouts.cutouts import Cutout, Drawing
from halolith_services.tiling.layouts.hairlines import WithoutHairlines
from halolith_services.tiling.layouts.mosaic import Mosaic
from halolith_services.tiling.layouts.polygons import Polygons, repeated
from halolith_services.tiling.maskfile.output_format import OutputFormat, Placed, Records
from halolith_services.tiling.mrc.check import merged_where_abutting, rule_span_px, shot_count
from halolith_services.tiling.tiles.grid import Area, Grid, Tile
from halolith_services.tiling.verify.contest import contest_sites
from halolith_services.tiling.verify.epe import Yardstick, holds, sites_within
from halolith_services.tiling.verify.faults import etch_faults, rule_faults
from halolith_services.tiling.verify.findings import TileFindings
from halolith_services.tiling.verify.grids import context_px
from halolith_services.tiling.verify.inspection import Inspection
from halolith_services.tiling.verify.prints import Image
from halolith_services.tiling.verify.strays import Strays
from halolith_services.tiling.verify.tally import Seams, Tally
from halolith_services.tiling.verify.topology import Bits, Drawn
from halolith_services.tiling.verify.zones import CUT_EDGE_RESOLUTIONS, Zones, waived_area

_HELD = 8  # more than the tiles of a plane's two borders that lie between one row's inside and the next
_EDGE_RESOLUTIONS = 0.2  # the usual length of a corrected mask's edges, in λ/NA
_MOST_VERTICES_SENT = 400_000  # beyond that, a raster is the smaller


@dataclass(frozen=True)
class View:
    """All that a tile's findings depend on, but for the masks. Its `repr` leaves out where the tile lies."""

    tile: Tile = field(repr=False)
    core: Area
    clip: str
    lattice_nm: complex
    """From the core's corner to where the sites' lattice begins."""
    held_to: list[Cutout]
    hairlines_nm: list[tuple[float, float]]
    """Those in the core, from its corner."""


@dataclass(frozen=True)
class _Scene:
    """One tile's window, with the outlines of all that lies in it, from the window's corner."""

    tile: Tile
    owned_nm: db.DBox
    """The core, as far as it lies in the region."""
    checked_nm: db.DBox
    """As far round the core as the mask rules are checked."""
    anchor_nm: complex
    outlines: Mapping[Polygons, Outline]
    merged: Mapping[Polygons, db.Region]
    """Each mask's polygons that reach into `checked_nm`."""


class Scorer:
    """Scores masks against one drawing on one grid. Its `repr` stands for the process and the limits."""

    def __init__(
        self,
        grid: Grid,
        peers: Peers,
        optics: str,
        drawn: WithoutHairlines,
        waived: Polygons | None,
        cut_off: bool,
        limit_nm: float | None,
        maps: bool,
    ) -> None:
        """`optics` stands for the code that images. With a region, the first mask may be `cut_off` at its edge.

        Only if it `maps` the errors do the findings hold every site.
        """
        self.grid, self._peers, self.drawn, self._maps = grid, peers, drawn, maps
        self.aim = biased(drawn, -grid.node.etch_bias_nm, grid.period_nm)
        self._waived = waived and waived_area(waived, grid.node)
        self._held_to = [Drawing(one, grid) for one in dict.fromkeys((drawn, self.aim, self._waived)) if one]
        self._drawing, self._hairlines_nm = self._held_to[0], dict[object, list[tuple[float, float]]]()
        self._yardstick, self._latest = Yardstick.of(grid.node, limit_nm), OnceCache[TileFindings]("findings", _HELD)
        self._region_nm = None if grid.periodic else grid.clip_nm
        self._cut_edge_nm = CUT_EDGE_RESOLUTIONS * grid.node.resolution_nm if self._region_nm and cut_off else 0
        self._context_px = context_px(grid.node, grid.pixel_nm)
        self._key = key_of(
            optics, grid.plan.node, grid.pixel_nm, grid.periodic, self._yardstick, self._cut_edge_nm, maps
        )

    def __repr__(self) -> str:
        return self._key

    def tally(self, extent_nm: db.DBox, seams_nm: Seams | None = None) -> Tally:
        """An empty tally for one mask's findings."""
        return Tally(self.grid.node, self._yardstick, extent_nm, self._cut_edge_nm, bool(self._waived), seams_nm)

    def tiles(self, mask: Polygons) -> list[Tile]:
        """The tiles whose windows may hold any of the drawing or of a mask, in order."""
        return self.grid.occupied(lambda box: any(one.any_within(box) for one in (self.aim, self.drawn, mask)))

    def view(self, tile: Tile) -> View:
        """The view of a tile. In an array or inside large shapes, each has its own lattice of sites."""
        window_nm, corner = self.grid.box_nm(tile.window), self.grid.core_nm(tile).p1
        repeated = self.grid.repeats_at(tile) or self.drawn.fills(window_nm)
        held_to = [one.cutout(tile, tile.window) for one in self._held_to]
        lattice_nm = 0j if repeated else -complex(corner.x, corner.y)
        clip = self.grid.clip_within(window_nm)
        if (alias := (self._drawing.alias(tile, tile.window), tile.local(tile.core), clip)) not in self._hairlines_nm:
            found = (at - corner for at in self.drawn.hairlines(self._owned_nm(tile)))
            self._hairlines_nm[alias] = sorted((round(at.x, 4), round(at.y, 4)) for at in found)
        return View(tile, tile.local(tile.core), clip, lattice_nm, held_to, self._hairlines_nm[alias])

    def verify(self, view: View, output: OutputFormat, written: list[tuple[Placed, Records]]) -> TileFindings | None:
        """The findings on a job's mask, read back from the records that go into its file. None for an empty window."""
        return self._score(view, [output.read_back(written)], in_blocks=True)

    def evaluate(self, view: View, mask: Cutout) -> TileFindings | None:
        """The findings on an uploaded mask, and on the drawing as its own mask. None for an empty window."""
        return self._score(view, [mask.drawing.shapes, self.drawn])

    def _score(self, view: View, masks: Sequence[Polygons], in_blocks: bool = False) -> TileFindings | None:
        grid, tile = self.grid, view.tile
        window_nm, core_nm = grid.box_nm(tile.window), grid.core_nm(tile)
        checked_nm = grid.box_nm(tile.core.grown(self._context_px + rule_span_px(grid.node.mask_rules, grid.pixel_nm)))
        merged = {one: one.touching(checked_nm) for one in masks}
        for one, region in merged.items():
            piece = math.ceil(_EDGE_RESOLUTIONS * grid.node.resolution_nm / one.unit_nm)
            merged[one] = merged_where_abutting(region, piece) if in_blocks else region.merged()
        # Inside a plane, the blocks lie differently under each window, though together they are always the same.
        in_plane = self.drawn.fills(window_nm)
        as_merged = {self.aim, self.drawn, *(() if in_blocks and not (in_plane or grid.periodic) else masks)}
        outlines = {one: one.outline(window_nm) for one in as_merged}
        outlines |= {
            one: _outline_round(merged[one], one, checked_nm, window_nm) for one in masks if one not in outlines
        }
        if not any(len(outlines[shapes].ring_sizes) for shapes in (self.drawn, *masks)):
            return None
        owned_nm = self._owned_nm(tile)
        scene = _Scene(
            tile, owned_nm, checked_nm, complex(core_nm.left, core_nm.bottom) + view.lattice_nm, outlines, merged
        )

        rings = (
            (one.unit_nm, outlines[one].ring_sizes.tobytes(), outlines[one].vertices_nm.tobytes()) for one in masks
        )
        findings = deepcopy(self._latest.get(key_of(view, *chain(*rings)), lambda: self._inspect(scene, masks)))
        for finding, mask in zip(findings, masks, strict=True):
            finding.found.shots = _shots(mask, owned_nm)
            finding.found.hairlines.width_nm = self.drawn.width_nm
            for x_nm, y_nm in view.hairlines_nm:
                finding.found.hairlines.places.add(x_nm=x_nm, y_nm=y_nm)
        return findings

    def _owned_nm(self, tile: Tile) -> db.DBox:
        return self.grid.core_nm(tile) & (self._region_nm or self.grid.core_nm(tile))

    def _inspect(self, scene: _Scene, masks: Sequence[Polygons]) -> TileFindings:
        grid, node, window = self.grid, self.grid.node, scene.tile.window
        keep, stand_in = scene.tile.core.grown(self._context_px), self._stand_in(scene)
        inspection = self._inspection(scene, keep, stand_in)
        zones, limit_nm = inspection.zones, self._yardstick.limit_nm
        lost = list(etch_faults(node, self.drawn, self.aim, limit_nm, grid.period_nm, zones))

        findings, cancellation = TileFindings(), current_cancellation.get()
        for index, mask in enumerate(masks):
            cut_nm = self._region_nm if self._cut_edge_nm and not index else None
            lit: Raster | Outline | None = scene.outlines[mask] if len(scene.outlines[mask].ring_sizes) else None
            if cut_nm and stand_in is not None:
                lit = np.minimum(both := np.add(self._raster(scene, mask, window), stand_in), 1, out=both)
            elif len(scene.outlines[mask].vertices_nm) > _MOST_VERTICES_SENT:
                lit = self._raster(scene, mask, window)
            aerials = at_each_focus(self._peers, grid, lit, window, keep, node.process_window, cancellation)
            faults = [*lost, *rule_faults(node, scene.merged[mask], mask.unit_nm, scene.checked_nm, cut_nm, zones)]
            owned = scene.owned_nm.to_itype(mask.unit_nm)
            opened = any(
                one.bbox().overlaps(owned) and not (db.Region(one) & db.Region(owned)).is_empty()
                for one in scene.merged[mask].each()
            )
            findings.append(inspection.findings(aerials, self._placed(scene, mask), opened, faults, self._maps))
        return findings

    def _inspection(self, scene: _Scene, keep: Area, stand_in: Raster | None) -> Inspection:
        grid, core_nm, keep_nm = self.grid, self.grid.box_nm(scene.tile.core), self.grid.box_nm(keep)
        known = scene.tile.window if grid.periodic else keep
        coverage = {one: seen(grid, self._raster(scene, one, known), known, keep) for one in {self.drawn, self.aim}}
        aim = Image(coverage[self.aim], complex(keep_nm.left, keep_nm.bottom), grid.pixel_nm)

        beside_cut, waived, waived_share, window = None, None, None, scene.tile.window
        if stand_in is not None:
            reach_px = round(self._cut_edge_nm / grid.pixel_nm)
            seen_area = keep.grown(reach_px) & window
            beside_cut = replace(
                aim, values=_near(stand_in[seen_area.within(window)] > 0.01, reach_px)[keep.within(seen_area)]
            )
        if self._waived:
            waived = Mosaic([(self._waived.clipped(grid.box_nm(window)), db.Vector())], self._waived.unit_nm)
            share = waived.raster(keep_nm, grid.pixel_nm)
            waived_share = None if share is None else replace(aim, values=share)
        drawn = replace(aim, values=coverage[self.drawn])
        return Inspection(
            grid.node,
            self._yardstick,
            core_nm,
            self._context_px,
            self._placed(scene, self.drawn),
            drawn,
            Drawn.of(drawn, self._endless(scene, self.drawn)),
            Strays(aim, self._endless(scene, self.aim), grid.node.resolution_nm),
            aim,
            self._share_in_region(core_nm),
            sites_within(self.aim, grid.node, scene.owned_nm, grid.period_nm, scene.anchor_nm),
            contest_sites(self._placed(scene, self.aim), scene.owned_nm) if grid.node.kernel_tables else None,
            Zones(scene.owned_nm, self._region_nm, beside_cut, waived, waived_share),
        )

    def _stand_in(self, scene: _Scene) -> Raster | None:
        """The drawn shapes beyond a mask that is cut off, as a raster of the window. None if there are none."""
        if not self._cut_edge_nm:
            return None
        window = scene.tile.window
        rows, columns = self._share_in_region(self.grid.box_nm(window))
        if rows.min() == columns.min() == 1:
            return None
        beyond = self._raster(scene, self.aim, window)
        for row, share in zip(beyond, rows, strict=True):
            row *= 1 - share * columns
        return beyond if beyond.max() else None

    def _placed(self, scene: _Scene, shapes: Polygons) -> Outline:
        corner = self.grid.box_nm(scene.tile.window).p1
        return scene.outlines[shapes].moved(corner.x, corner.y)

    def _endless(self, scene: _Scene, shapes: Polygons) -> Outline:
        """The same, and in a period with its neighbouring copies, so that a shape has no edge where it goes on."""
        if not (period_nm := self.grid.period_nm):
            return self._placed(scene, shapes)
        return shapes.rings(
            repeated(shapes.touching(period_nm), period_nm.to_itype(shapes.unit_nm)).each(), db.DPoint()
        )

    def _raster(self, scene: _Scene, shapes: Polygons, area: Area) -> Raster:
        window, pixel_nm = scene.tile.window, self.grid.pixel_nm
        outline = scene.outlines[shapes].moved((window.x0 - area.x0) * pixel_nm, (window.y0 - area.y0) * pixel_nm)
        found = filled(outline, *area.shape, pixel_nm)
        return np.zeros(area.shape, np.float32) if found is None else found

    def _share_in_region(self, box_nm: db.DBox) -> tuple[Raster, Raster]:
        region, pixel_nm = self._region_nm or box_nm, self.grid.pixel_nm

        def along(start_nm: float, length_nm: float, low_nm: float, high_nm: float) -> Raster:
            lines = start_nm + pixel_nm * np.arange(round(length_nm / pixel_nm) + 1)
            return (np.diff(lines.clip(low_nm, high_nm)) / pixel_nm).astype(np.float32)

        return (
            along(box_nm.bottom, box_nm.height(), region.bottom, region.top),
            along(box_nm.left, box_nm.width(), region.left, region.right),
        )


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


def _outline_round(merged: db.Region, blocks: Polygons, checked_nm: db.DBox, window_nm: db.DBox) -> Outline:
    """The outline of a job's blocks in a window: `merged` where they reach into `checked_nm`, and else as they are.

    Blocks only abut, which a raster cannot tell from one shape. Merging is slow, and each is merged for its own tile.
    """
    checked = blocks.box(checked_nm)
    farther = (one for one in blocks.touching(window_nm).each() if not one.bbox().overlaps(checked))
    return blocks.rings(chain(merged.each(), farther), window_nm.p1)


def _shots(mask: Polygons, owned_nm: db.DBox) -> int:
    """The shots of the polygons as the file has them. Each belongs to the tile that holds its first vertex."""
    polygons = list(mask.touching(owned_nm.enlarged(mask.unit_nm)).each())
    firsts = np.array([complex(at.x, at.y) * mask.unit_nm for at in (one.point_hull(0) for one in polygons)], complex)
    return shot_count(compress(polygons, holds(owned_nm, firsts)))
