"""A mask round one tile, while parts of it are being replaced."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from halolith.contract.outline import Outline
from halolith_services.geometry.area import Area
from halolith_services.geometry.boxes import region_of_boxes
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import Polygons, cut_off
from halolith_services.geometry.rule_check import Violation, violations
from halolith_services.geometry.splicing import fitted, outside, rounded_edges, within
from halolith_services.geometry.tracer import Tracer
from halolith_services.geometry.types import Box, BoxNm, Region, Vector
from halolith_services.tiling.inlay.inlays import Inlay, Inlays, Round, in_order
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.stitch.neighbourhood import Neighbourhood
from halolith_services.tiling.tiles.cutouts import Cutout

_CELL_PX = 4  # of the staircase that stands for a slanted zone
_ROUNDS = 12


class Workpiece(Polygons):
    """The blocks round a home tile with the inlays so far, in steps of the mask grid from that tile's origin."""

    def __init__(
        self,
        near: Neighbourhood,
        drawn: Cutout,
        beside_assists: Cutout | None,
        blocks: list[tuple[Vector, Block]],
        *earlier: Round,
    ) -> None:
        """`drawn` is what the resist should be, in all the area that may be read."""
        self.near, self.rules, self.drawn, self._beside_assists = near, near.rules, drawn, beside_assists
        self.unit_nm, self.extent_nm = near.rules.grid_nm, near.box_nm(drawn.area)
        self._blocks = Mosaic([(one, origin) for origin, block in blocks for one in block.layers], self.unit_nm)
        self._earlier, self.made = in_order(earlier, near.rules), Inlays()
        """Those that are laid here."""
        self.rule = math.ceil(max(self.rules.span_px, 1) * self.rules.pixel_nm / self.unit_nm)
        """The most steps that it takes to see a violation."""
        self.beyond = Region()
        """The drawn shapes that stand in for the mask beyond a region."""
        if near.clip and not near.periodic and not self.box(self.extent_nm).inside(near.clip):
            self.beyond = drawn.on_grid(self.unit_nm, near.phase_nm) - Region(near.clip)

    def touching(self, window_nm: BoxNm) -> Region:
        """The mask, and beyond a region the drawn shapes that stand in for it."""
        box = self.box(window_nm)
        return self.pieces(box) + Region([one for one in self.beyond.each() if one.bbox().overlaps(box)])

    def any_within(self, window_nm: BoxNm) -> bool:
        return not self.touching(window_nm).is_empty()

    def pieces(self, box: Box) -> Region:
        """The mask's polygons that reach into a box, and perhaps others."""
        found = self._blocks.touching(box.to_dtype(self.unit_nm))
        for one in (*self._earlier, *self.made):
            if one.zone.bbox().touches(found.bbox() + box):
                found = sum((*outside(found, one.zone), *one.layers), Region())
        return found

    def steps(self, resolutions: float) -> int:
        """So many λ/NA in steps of the mask grid."""
        return round(resolutions * self.rules.resolution_nm / self.unit_nm)

    def pixels(self, box: Box) -> Area:
        """The pixels that a box reaches into."""
        px = box.to_dtype(self.unit_nm).moved(*(-nm for nm in self.near.phase_nm)) * (1 / self.rules.pixel_nm)
        return Area(math.floor(px.left), math.floor(px.bottom), math.ceil(px.right), math.ceil(px.top))

    def outline_of(self, shapes: Region, area: Area) -> Outline:
        """Some merged polygons, from the lower left corner of an area."""
        return self.rings(shapes.each(), self.near.box_nm(area).p1)

    def zone_in(self, area: Region, allowed: Region | None) -> Region:
        """As much of an area as can be a zone. A change in it turns no edge beyond what is `allowed`."""
        if clip := self.near.clip:  # in a period, nothing may come to break a rule with the next copy
            area = within(area, Region(clip.enlarged(-self.rule * self.near.periodic)))
        if not area.non_rectilinear().is_empty():
            cells = self.pixels(area.bbox())
            shape = [math.ceil(side / _CELL_PX) for side in cells.shape]
            corner_nm, cell_nm = self.near.box_nm(cells).p1, _CELL_PX * self.rules.pixel_nm
            window_nm = BoxNm(0, 0, shape[1] * cell_nm, shape[0] * cell_nm).moved(corner_nm.x, corner_nm.y)
            if (covered := Mosaic([(area.sized(-1), Vector())], self.unit_nm).raster(window_nm, cell_nm)) is None:
                return Region()
            tracer = Tracer(cell_nm, (corner_nm.x, corner_nm.y), self.unit_nm, 0, manhattan=True)
            area = tracer.trace((covered == 1).astype(np.float32), Area(0, 0, *shape[::-1]))
        return self._sparing(self.pieces(area.bbox()), area, allowed)

    def spliced(
        self, new: Region, zone: Region, allowed: Region | None, fallback: Region | None = None
    ) -> Inlay | None:
        """The inlay that puts new polygons in a zone. None if nothing of the zone is left.

        Wherever the join would break a mask rule, the zone draws back. Given a `fallback`, that takes the place of the
        new polygons wherever they break one themselves.
        """
        box = zone.bbox().enlarged(2 * self.rule)
        old = self.pieces(box)
        for _ in range(_ROUNDS):
            if zone.is_empty():
                break
            rest = sum(outside(old, zone), Region())
            shapes = fitted(new, rest, zone, self.rule / 2, square=self.rules.counts_shots)
            whole = (rest + shapes).merged()
            if found := self._violations(whole, box):
                known = [*self._violations(old.merged(), box), *self._violations(new, box)]
                known = known if fallback is None else self._violations(fallback, box)
                found = [one for one in found if not any(one.centre.distance(its.centre) < self.rule for its in known)]
            notches = region_of_boxes(Box(one.start, one.end).enlarged(self.rule) for one in found).interacting(zone)
            if notches.is_empty():
                changed = sum(rounded_edges(old, zone), zone.bbox())
                return Inlay(zone, self._by_layer(shapes, whole), changed)
            if fallback is not None:
                new = ((new - notches) + within(fallback, notches)).merged()
            if fallback is None or not (notches := notches.interacting(zone.edges())).is_empty():
                zone = self._sparing(old, zone - notches, allowed)
        return None

    def _sparing(self, old: Region, zone: Region, allowed: Region | None) -> Region:
        while allowed is not None and not zone.is_empty():
            cut = region_of_boxes(rounded_edges(old, zone))
            cut.merged_semantics = False
            if (beyond := cut.not_inside(allowed)).is_empty():
                break
            zone = zone - region_of_boxes(one.bbox().enlarged(self.rule // 2) for one in beyond.each())
        return zone.merged()

    def _violations(self, merged: Region, box: Box) -> list[Violation]:
        box = box if self.near.periodic or not self.near.clip else box & self.near.clip
        near = cut_off(merged, box)
        near.merged_semantics = False
        return violations(near, self.rules.mrc, self.unit_nm, cut=box)

    def _by_layer(self, shapes: Region, whole: Region) -> tuple[Region, Region]:
        if self._beside_assists is None:
            return shapes, Region()
        drawn = self._beside_assists.on_grid(self.unit_nm, self.near.phase_nm)
        main, assists = shapes.split_overlapping(whole.overlapping(drawn))
        return main, assists


def boxes_round(places_nm: Iterable[complex], reach: int, grid_nm: float) -> Region:
    """A square round each of some places, in steps of a grid."""
    centres = ((round(at.real / grid_nm), round(at.imag / grid_nm)) for at in places_nm)
    return region_of_boxes(Box(x - reach, y - reach, x + reach, y + reach) for x, y in centres)
