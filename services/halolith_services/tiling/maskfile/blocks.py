"""One tile's finished polygons."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import klayout.db as db
import numpy as np

from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.polygons import cut_off
from halolith_services.geometry.rings import Rings, distance_to, polygon_through
from halolith_services.geometry.rule_check import SLIVER_UNITS, Violation, shot_count
from halolith_services.tiling.mrc.polygon_rules import PolygonRules

MAX_VERTICES = 4000

_MOST_SHIFT = 2
_COUNT_BYTES = 4
_ZONE = struct.Struct("<4i")


@dataclass(frozen=True)
class Block:
    """One tile's polygons, in steps of the mask grid from its own origin. They have no holes, and are not merged."""

    layers: tuple[db.Region, db.Region]
    """The second has the assist features, where they are put apart."""
    counts: pb.Job
    """What this block adds to its job's. Any changed areas count from the corner of its zone."""
    zone: db.Box
    """The part of the mask that it stands for. Those of neighbours abut. Only a polygon that is `Kept` reaches out."""

    @classmethod
    def of(
        cls, layers: Sequence[db.Region], zone: db.Box, with_shots: bool, earlier: pb.Job, most: int = MAX_VERTICES
    ) -> Block:
        """The block of some polygons, with all that an `earlier` one had counted but for its own polygons."""
        counts = pb.Job()
        counts.CopyFrom(earlier)
        counts.mask.CopyFrom(pb.MaskSummary(violations_left=earlier.mask.violations_left))
        main, assists = (in_pieces(one, counts.mask, with_shots, most) for one in layers)
        return cls((main, assists), counts, zone)

    @classmethod
    def cut(
        cls,
        merged: db.Region,
        box: db.Box,
        drawn: db.Region | None,
        rules: PolygonRules,
        left: list[Violation],
        mended: int,
    ) -> Block | None:
        """The block of what lies within `box`, or None if nothing does and nothing was `mended` there.

        Given what is `drawn`, polygons that overlap none of it are assist features, and go on the second layer.
        """
        parts = (merged, db.Region()) if drawn is None else merged.split_overlapping(drawn)
        counts = pb.MaskSummary()
        main, assists = (in_pieces(cut_off(region, box), counts, rules.counts_shots) for region in parts)
        layers = main, assists
        counts.violations_left = sum(
            box.left <= at.x < box.right and box.bottom <= at.y < box.top for at in (fault.centre for fault in left)
        )
        return cls(layers, pb.Job(mask=counts, places_mended=mended), box) if counts.polygons or mended else None

    def encode(self) -> bytes:
        """The counts and the zone, and then the polygons as an OASIS file."""
        return with_head(self.counts, self.zone, as_oasis(self.layers))

    @classmethod
    def decode(cls, data: bytes) -> Block:
        """What `encode` was given."""
        counts, zone, oasis = split_head(data)
        main, assists = from_oasis(oasis, 2)
        return cls((main, assists), counts, zone)


def as_oasis(regions: Iterable[db.Region]) -> bytes:
    """Some regions as the layers of an OASIS file."""
    layout, options = db.Layout(), db.SaveLayoutOptions()
    cell = layout.create_cell("BLOCK")
    for number, region in enumerate(regions):
        cell.shapes(layout.layer(number, 0)).insert(region)
    options.format, options.oasis_compression_level, options.write_context_info = "OASIS", 0, False
    return layout.write_bytes(options)


def from_oasis(data: bytes, count: int) -> list[db.Region]:
    """The regions that `as_oasis` was given."""
    layout, regions = db.Layout(), [db.Region() for _ in range(count)]
    layout.read_bytes(data)
    for number, region in enumerate(regions):
        region.insert(layout.top_cell().shapes(layout.layer(number, 0)))
    return regions


def with_head(counts: pb.Job, zone: db.Box, data: bytes) -> bytes:
    """Some data with a block's counts and zone before it."""
    head = _ZONE.pack(zone.left, zone.bottom, zone.right, zone.top) + counts.SerializeToString(deterministic=True)
    return len(head).to_bytes(_COUNT_BYTES) + head + data


def split_head(data: bytes) -> tuple[pb.Job, db.Box, bytes]:
    """The arguments of `with_head`."""
    end = _COUNT_BYTES + int.from_bytes(data[:_COUNT_BYTES])
    counts, zone = data[_COUNT_BYTES + _ZONE.size : end], _ZONE.unpack_from(data, _COUNT_BYTES)
    return pb.Job.FromString(counts), db.Box(*zone), data[end:]


def in_pieces(merged: db.Region, counts: pb.MaskSummary, with_shots: bool, most: int = MAX_VERTICES) -> db.Region:
    """Some polygons as `writable` pieces, which are added to `counts`."""
    counts.shots += shot_count(merged.each()) if with_shots else 0
    pieces = [piece for polygon in merged.each() for piece in writable(polygon, most)]
    counts.polygons += len(pieces)
    counts.vertices += sum(piece.num_points() for piece in pieces)
    return db.Region(pieces)


def writable(polygon: db.Polygon, most: int = MAX_VERTICES) -> list[db.Polygon]:
    """A polygon as pieces that a file can hold: with no holes, and at `most` so many vertices each."""
    return _without_slivers(_pieces(polygon, most), polygon)


def _pieces(polygon: db.Polygon, most: int) -> list[db.Polygon]:
    """A polygon in halves until each is small enough. A cut of no width, which adds vertices, leads to each hole."""
    if polygon.num_points() + 4 * polygon.holes() <= most:
        return [polygon.resolved_holes() if polygon.holes() else polygon]
    return [piece for half in polygon.split() for piece in _pieces(half, most)]


def _without_slivers(pieces: list[db.Polygon], whole: db.Polygon) -> list[db.Polygon]:
    """The pieces of a polygon, less each vertex that lies beside the end of a cut.

    That end is rounded to the grid, so the tiny edge between the two could point any way, and break a mask rule.
    A vertex stays if a gap would open without it: on the polygon's bounding box, which may lie on a seam, or on a cut.
    So does one that would change the shape by over two steps of the grid, or leave its piece no area.
    """
    if pieces[0] is whole or whole.is_rectilinear():
        return pieces
    rings, box, outline = Rings(pieces), whole.bbox(), Rings([whole]).edges()
    start, end = rings.edges()
    before = np.concatenate([np.roll(one, 1) for one in np.split(start, np.cumsum(rings.sizes)[:-1])])
    free = (box.left < start.real) & (start.real < box.right) & (box.bottom < start.imag) & (start.imag < box.top)
    beside = [(abs(other - start) < SLIVER_UNITS) & ~np.isin(other, outline[0]) for other in (before, end)]
    dropped = free & (beside[0] | beside[1]) & np.isin(start, outline[0])
    for at in np.flatnonzero(dropped):
        middles = (start[at] + before[at]) / 2, (start[at] + end[at]) / 2
        dropped[at] = (
            (start == start[at]).sum() == 1
            and all(distance_to(one, *outline) <= 1 for one in middles)
            and distance_to(start[at], before[[at]], end[[at]]) <= _MOST_SHIFT
        )
    if not dropped.any():
        return pieces
    starts = np.cumsum(rings.sizes)[:-1]
    hulls, kept = np.split(rings.vertices, starts), np.split(~dropped, starts)
    return [polygon_through(hull[own] if own.sum() > 2 else hull) for hull, own in zip(hulls, kept, strict=True)]
