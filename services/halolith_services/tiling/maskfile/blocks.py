"""One tile's finished polygons."""

from __future__ import annotations

from dataclasses import dataclass

import klayout.db as db
import numpy as np

from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.layouts.polygons import cut_off
from halolith_services.tiling.mrc.check import SLIVER_UNITS, Violation, shot_count
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.tiles.rings import Rings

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
    rings, box = Rings(pieces), whole.bbox()
    (start, end), drawn = rings.edges(), Rings([whole]).edges()[0]
    short = abs(end - start) < SLIVER_UNITS
    ends, beside = np.concatenate([start[short], end[short]]), np.concatenate([end[short], start[short]])
    free = (box.left < beside.real) & (beside.real < box.right) & (box.bottom < beside.imag) & (beside.imag < box.top)
    dropped = [
        one
        for cut, one in zip(ends[free], beside[free], strict=True)
        if cut not in drawn and one in drawn and (start == one).sum() == 1
    ]
    if not dropped:
        return pieces
    hulls = np.split(rings.vertices, np.cumsum(rings.sizes)[:-1])
    return [
        db.Polygon([db.Point(x, y) for x, y in hull.tolist() if complex(x, y) not in dropped], raw=True)
        for hull in hulls
    ]
