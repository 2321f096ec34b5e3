"""One tile's finished polygons."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import klayout.db as db

from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.layouts.polygons import Polygons, cut_off
from halolith_services.tiling.mrc.check import SLIVER_UNITS, Violation, shot_count
from halolith_services.tiling.mrc.polygon_rules import PolygonRules

MAX_VERTICES = 4000


@dataclass(frozen=True)
class Block:
    """In steps of the mask grid, from the tile's own origin. Polygons have no holes, and are not merged."""

    layers: tuple[db.Region, db.Region]
    """The second has the assist features, where they are put apart."""
    counts: pb.Job
    """What this block adds to its job's."""

    @classmethod
    def empty(cls) -> Block:
        return cls((db.Region(), db.Region()), pb.Job())

    @classmethod
    def cut(
        cls,
        merged: db.Region,
        box: db.Box,
        drawn: db.Region | None,
        style: PolygonRules,
        left: list[Violation],
        mended: int,
    ) -> Block:
        """What lies within `box`. Given what is `drawn`, polygons that overlap none of it go on the second layer."""
        block, counts = cls.empty(), pb.MaskSummary()
        for layer, region in zip(
            block.layers, [merged] if drawn is None else merged.split_overlapping(drawn), strict=False
        ):
            for polygon in cut_off(region, box).each():
                counts.shots += shot_count(polygon) if style.counts_shots else 0
                for piece in writable(polygon):
                    layer.insert(piece)
                    counts.polygons, counts.vertices = counts.polygons + 1, counts.vertices + piece.num_points()
        counts.violations_left = sum(
            box.left <= at.x < box.right and box.bottom <= at.y < box.top for at in (fault.centre for fault in left)
        )
        return cls(block.layers, pb.Job(mask=counts, places_mended=mended))

    def encode(self) -> bytes:
        layout, options = db.Layout(), db.SaveLayoutOptions()
        cell = layout.create_cell("BLOCK")
        for number, region in enumerate(self.layers):
            cell.shapes(layout.layer(number, 0)).insert(region)
        options.format, options.oasis_compression_level, options.write_context_info = "OASIS", 0, False
        return with_counts(self.counts, layout.write_bytes(options))

    @classmethod
    def decode(cls, data: bytes) -> Block:
        (counts, oasis), layout, block = split_counts(data), db.Layout(), cls.empty()
        layout.read_bytes(oasis)
        for number, region in enumerate(block.layers):
            region.insert(layout.top_cell().shapes(layout.layer(number, 0)))
        return cls(block.layers, counts)


def with_counts(counts: pb.Job, data: bytes) -> bytes:
    head = counts.SerializeToString(deterministic=True)
    return bytes([len(head)]) + head + data


def split_counts(data: bytes) -> tuple[pb.Job, bytes]:
    return pb.Job.FromString(data[1 : 1 + data[0]]), data[1 + data[0] :]


def drawn_near(drawn: Polygons, box: db.Box, origin: db.Vector, grid_nm: float) -> db.Region:
    """In a block's coordinates, like `box`."""
    near = drawn.clipped(db.DBox(box.moved(origin)) * grid_nm)
    return near.transformed(db.ICplxTrans(drawn.unit_nm / grid_nm, 0, False, -origin.x, -origin.y))


def writable(polygon: db.Polygon) -> list[db.Polygon]:
    return _without_slivers(_pieces(polygon), polygon)


def _pieces(polygon: db.Polygon) -> list[db.Polygon]:
    """Neither format has holes, so each is joined to its outline by a cut of no width, which adds vertices."""
    if polygon.num_points() + 4 * polygon.holes() <= MAX_VERTICES:
        return [polygon.resolved_holes() if polygon.holes() else polygon]
    return [piece for half in polygon.split() for piece in _pieces(half)]


def _without_slivers(pieces: list[db.Polygon], whole: db.Polygon) -> list[db.Polygon]:
    """A vertex that lies beside the end of a cut gives way to it.

    That end is rounded to the grid, so the tiny edge between the two could point any way, and break a mask rule.
    """
    if pieces[0] is whole or whole.is_rectilinear():
        return pieces
    drawn = {(edge.x1, edge.y1) for edge in whole.each_edge()}
    rings = [[(point.x, point.y) for point in piece.each_point_hull()] for piece in pieces]
    uses = Counter(point for ring in rings for point in ring)
    dropped = {
        vertex
        for ring in rings
        for pair in pairwise([*ring, ring[0]])
        if math.dist(*pair) < SLIVER_UNITS
        for end, vertex in (pair, pair[::-1])
        if end not in drawn and vertex in drawn and uses[vertex] == 1
    }
    if not dropped:
        return pieces
    return [db.Polygon([db.Point(*point) for point in ring if point not in dropped], raw=True) for ring in rings]
