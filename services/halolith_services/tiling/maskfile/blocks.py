"""One tile's finished polygons."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import klayout.db as db

from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.layouts.polygons import cut_off
from halolith_services.tiling.mrc.check import SLIVER_UNITS, Violation, shot_count
from halolith_services.tiling.mrc.polygon_rules import PolygonRules

MAX_VERTICES = 4000


@dataclass(frozen=True)
class Block:
    """One tile's polygons, in steps of the mask grid from its own origin. They have no holes, and are not merged."""

    layers: tuple[db.Region, db.Region]
    """The second has the assist features, where they are put apart."""
    counts: pb.Job
    """What this block adds to its job's."""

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
        layers, counts = (db.Region(), db.Region()), pb.MaskSummary()
        for layer, region in zip(layers, [merged] if drawn is None else merged.split_overlapping(drawn), strict=False):
            within = cut_off(region, box)
            counts.shots += shot_count(within.each()) if rules.counts_shots else 0
            for polygon in within.each():
                for piece in writable(polygon):
                    layer.insert(piece)
                    counts.polygons, counts.vertices = counts.polygons + 1, counts.vertices + piece.num_points()
        counts.violations_left = sum(
            box.left <= at.x < box.right and box.bottom <= at.y < box.top for at in (fault.centre for fault in left)
        )
        return cls(layers, pb.Job(mask=counts, places_mended=mended)) if counts.polygons or mended else None

    def encode(self) -> bytes:
        """The counts, and then the polygons as an OASIS file."""
        layout, options = db.Layout(), db.SaveLayoutOptions()
        cell = layout.create_cell("BLOCK")
        for number, region in enumerate(self.layers):
            cell.shapes(layout.layer(number, 0)).insert(region)
        options.format, options.oasis_compression_level, options.write_context_info = "OASIS", 0, False
        return with_counts(self.counts, layout.write_bytes(options))

    @classmethod
    def decode(cls, data: bytes) -> Block:
        """What `encode` was given."""
        (counts, oasis), layout, layers = split_counts(data), db.Layout(), (db.Region(), db.Region())
        layout.read_bytes(oasis)
        for number, region in enumerate(layers):
            region.insert(layout.top_cell().shapes(layout.layer(number, 0)))
        return cls(layers, counts)


def with_counts(counts: pb.Job, data: bytes) -> bytes:
    """Some data with a block's counts before it."""
    head = counts.SerializeToString(deterministic=True)
    return bytes([len(head)]) + head + data


def split_counts(data: bytes) -> tuple[pb.Job, bytes]:
    """The two arguments of `with_counts`."""
    return pb.Job.FromString(data[1 : 1 + data[0]]), data[1 + data[0] :]


def writable(polygon: db.Polygon) -> list[db.Polygon]:
    """A polygon as pieces that a file can hold: with no holes, and at most `MAX_VERTICES` each."""
    return _without_slivers(_pieces(polygon), polygon)


def _pieces(polygon: db.Polygon) -> list[db.Polygon]:
    """A polygon in halves until each is small enough. A cut of no width, which adds vertices, leads to each hole."""
    if polygon.num_points() + 4 * polygon.holes() <= MAX_VERTICES:
        return [polygon.resolved_holes() if polygon.holes() else polygon]
    return [piece for half in polygon.split() for piece in _pieces(half)]


def _without_slivers(pieces: list[db.Polygon], whole: db.Polygon) -> list[db.Polygon]:
    """The pieces of a polygon, less each vertex that lies beside the end of a cut.

    That end is rounded to the grid, so the tiny edge between the two could point any way, and break a mask rule.
    A vertex on the polygon's bounding box stays, since it may lie on a seam, and a gap would open there.
    """
    if pieces[0] is whole or whole.is_rectilinear():
        return pieces
    drawn, box = {(edge.x1, edge.y1) for edge in whole.each_edge()}, whole.bbox()
    free = {(x, y) for x, y in drawn if box.left < x < box.right and box.bottom < y < box.top}
    rings = [[(point.x, point.y) for point in piece.each_point_hull()] for piece in pieces]
    uses = Counter(point for ring in rings for point in ring)
    dropped = {
        vertex
        for ring in rings
        for pair in pairwise([*ring, ring[0]])
        if math.dist(*pair) < SLIVER_UNITS
        for end, vertex in (pair, pair[::-1])
        if end not in drawn and vertex in free and uses[vertex] == 1
    }
    if not dropped:
        return pieces
    return [db.Polygon([db.Point(*point) for point in ring if point not in dropped], raw=True) for ring in rings]
