"""Polygons that go into a mask exactly as they are: those of a base mask, and of areas that are left as drawn."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.area import Area
from halolith_services.geometry.polygons import Polygons, cut_off, scaled
from halolith_services.geometry.splicing import bridged, outside, within
from halolith_services.geometry.types import Box, Region, Vector
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.cutouts import Cutout
from halolith_services.tiling.tiles.grid import GridTile


class Kept:
    """Some polygons, shared out among the tiles.

    A seam would cut a slanted edge between two points of the grid, and so turn it. A polygon that has one therefore
    goes whole to the tile that holds its middle.
    """

    def __init__(self, shapes: Polygons, area: Polygons | None, stitching: Stitching, name: str, whole: bool) -> None:
        """Only those in an `area` are kept, if there is one. `name` stands for both. Unless `whole`, all are cut."""
        self.shapes, self.area, self._stitching, self._name = shapes, area, stitching, name
        self._grid, self._grid_nm, self._whole = stitching.grid, stitching.rules.grid_nm, whole and shapes.are_whole
        self._across = cache(self._find_across)

    def share(self, tile: GridTile) -> Share | None:
        """What a tile has of them, or has to make room for. None if that is nothing."""
        reach_nm = self._grid.box_nm(self.reach(tile).grown(self._stitching.margin_px))
        if not (self.area or self.shapes).any_within(reach_nm):
            return None
        is_repeat = self._grid.repeats_at(tile) or (self.area or self.shapes).fills(reach_nm)
        held = [one.signature(reach_nm) for one in (self.shapes, self.area) if one] if is_repeat else tile.core
        return Share(self, tile, key_of(self._name, held, self._stitching.near(tile, [tile], spilling=False)))

    def reach(self, tile: GridTile) -> Area:
        """A tile's core, with all that its whole polygons cover."""
        return sum((area for owner, area in self._across(tile) if owner == tile), tile.core)

    def owners(self, area: Area) -> set[GridTile]:
        """The tiles whose whole polygons reach into an area from across a seam."""
        return {owner for tile in self._grid.covering(area) for owner, its in self._across(tile) if its.overlaps(area)}

    def block(self, tile: GridTile, under: Block | None, beside_assists: Cutout | None) -> Block | None:
        """A tile's polygons as a block. Outside their area, it has those of the block `under` them."""
        (found, area), rules, assists = self._polygons(tile), self._stitching.rules, Region()
        if beside_assists is not None and area is None:
            drawn = beside_assists.on_grid(self._grid_nm, rules.origin(self._grid, tile.core)[1])
            around = self._in(self.shapes, found.bbox().enlarged(1), self._origin(tile)).not_overlapping(drawn)
            found.merged_semantics = False
            assists, found = found.split_overlapping(around)
        layers = [found, assists]
        if under and area is not None:
            layers = [sum(outside(own, area), new) for own, new in zip(under.layers, layers, strict=True)]
        zone, counts = (under.zone, under.counts) if under else (self._stitching.zone(tile), pb.Job())
        block = Block.of(list(map(bridged, layers)), zone, rules.counts_shots, counts)
        return block if block.counts.mask.polygons else None

    def _polygons(self, tile: GridTile) -> tuple[Region, Region | None]:
        """A tile's polygons, and the area that they were kept in, in steps of the mask grid from its origin."""
        origin, zone = self._origin(tile), self._stitching.zone(tile)
        clip = self._stitching.near(tile, self._grid.covering(self.reach(tile)), spilling=False).clip
        own, crossing = [], []
        for one in self._in(self.shapes, zone, origin).each():
            if (box := one.bbox()).inside(zone):
                own.append(one)
            elif not self._whole or one.is_halfmanhattan():
                crossing.append(one)
            elif box.overlaps(zone) and self._owner(box.moved(origin)) == tile:
                own.append(one)
        found = Region(own) + cut_off(Region(crossing), zone)
        found = cut_off(found, clip) if clip else found
        if self.area is None:
            return found, None
        area = self._in(self.area, zone + found.bbox(), origin).merged()
        slanted = Region([one for one in found.each() if not one.is_halfmanhattan()])
        slanted.merged_semantics = False  # where two overlap, merging would round their crossings
        whole, cut = slanted.split_inside(area)
        return whole + within(Region([one for one in found.each() if one.is_halfmanhattan()]) + cut, area), area

    def _in(self, shapes: Polygons, box: Box, origin: Vector) -> Region:
        found = shapes.touching(box.moved(origin).to_dtype(self._grid_nm))
        return scaled(found, shapes.unit_nm / self._grid_nm, -origin.x, -origin.y)

    def _origin(self, tile: GridTile) -> Vector:
        return self._stitching.rules.origin(self._grid, tile.core)[0]

    def _owner(self, box: Box) -> GridTile:
        whole, middle = self._grid.whole, self._grid.area_of(box.to_dtype(self._grid_nm))
        x, y = (middle.x0 + middle.x1) // 2, (middle.y0 + middle.y1) // 2
        x, y = min(max(x, whole.x0), whole.x1 - 1), min(max(y, whole.y0), whole.y1 - 1)
        return self._grid.covering(Area(x, y, x + 1, y + 1))[0]

    def _find_across(self, tile: GridTile) -> list[tuple[GridTile, Area]]:
        """The owner and the extent of each whole polygon that crosses the border of a tile's zone."""
        zone = self._stitching.zone(tile).moved(self._origin(tile))
        if not self._whole or (self.area and not self.area.any_within(zone.to_dtype(self._grid_nm))):
            return []
        sides = [Box(x, zone.bottom, x, zone.top) for x in (zone.left, zone.right)]
        sides += [Box(zone.left, y, zone.right, y) for y in (zone.bottom, zone.top)]
        near = (one for side in sides for one in self._in(self.shapes, side.enlarged(1), Vector()).each())
        boxes = {one.bbox() for one in near if not (one.bbox().inside(zone) or one.is_halfmanhattan())}
        extents = ((box, self._grid.area_of(box.to_dtype(self._grid_nm))) for box in boxes if box.overlaps(zone))
        return [(self._owner(box), extent) for box, extent in extents]


@dataclass(frozen=True, repr=False)
class Share:
    """One tile's share of some kept polygons, as the argument of a stage."""

    kept: Kept
    tile: GridTile
    key: str

    def __repr__(self) -> str:
        return self.key


def kept_block(share: Share, under: Block | None, beside_assists: Cutout | None) -> Block | None:
    """See `Kept.block`."""
    return share.kept.block(share.tile, under, beside_assists)
