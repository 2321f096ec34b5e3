"""Splicing: putting new polygons in place of old ones within a zone, with no step where the two meet.

A zone has only edges along the axes. So a slanted edge that it cuts gets the same vertex from either side.
"""

from __future__ import annotations

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Points
from halolith_services.geometry.rings import Rings, polygon_through, union_of

_BRIDGES_TRIED = 200


def within(shapes: db.Region, zone: db.Region) -> db.Region:
    """The part of some polygons in a zone, merged. Unlike KLayout's `&` with a box, it cuts no slit to a hole."""
    box = zone.bbox()
    near = [one for one in shapes.each() if one.bbox().overlaps(box)]
    return db.Region(db.EdgeProcessor().boolean_p2p(near, list(zone.each()), db.EdgeProcessor.ModeAnd, False, False))


def outside(shapes: db.Region, zone: db.Region) -> tuple[db.Region, db.Region]:
    """Those of some polygons that a zone does not reach, as they are, and what it leaves of each of the others."""
    box, frame, clear, left = zone.bbox(), list(zone.each()), list[db.Polygon](), list[db.Polygon]()
    for one in shapes.each():
        if one.bbox().touches(box):
            left += db.EdgeProcessor().boolean_p2p([one], frame, db.EdgeProcessor.ModeANotB, False, False)
        else:
            clear.append(one)
    return db.Region(clear), db.Region(left)


def fitted(new: db.Region, old_outside: db.Region, zone: db.Region, reach: float, square: bool) -> db.Region:
    """The part of new polygons in a zone. Where they leave it within `reach` of the old ones, they are led to those.

    With `square`, an edge along an axis stays so, and meets the old one in a jog.
    """
    rings, border = Rings(within(new, zone).each()), Rings(zone.each()).edges()
    (start, end), old = rings.edges(), Rings(old_outside.each()).edges()[0]
    slanted = _is_slanted(end - start)
    loose = _crossings(start, *border) & (slanted | np.isin(start, end[slanted]) | (not square))
    if loose.any() and len(old := old[_crossings(old, *border)]):
        apart = start[loose, None] - old
        distance = np.where(_is_slanted(apart), np.inf, abs(apart))
        start[loose] = np.where(distance.min(axis=1) <= reach, old[distance.argmin(axis=1)], start[loose])
    return union_of(np.column_stack([start.real, start.imag]).astype(np.int64), rings.sizes)


def rounded_edges(shapes: db.Region, zone: db.Region) -> list[db.Box]:
    """The box round each edge that a zone would cut between two points of the grid, which turns it a little."""
    start, end = Rings(shapes.each()).edges()
    along, box = end - start, zone.bbox()
    low, high = (bound(start.real, end.real) + 1j * bound(start.imag, end.imag) for bound in (np.minimum, np.maximum))
    near = (high.real >= box.left) & (low.real <= box.right) & (high.imag >= box.bottom) & (low.imag <= box.top)
    chosen = near & _is_slanted(along) & (abs(along.real) != abs(along.imag))
    ends = np.column_stack([start[chosen], end[chosen]]).view(float).astype(int).tolist()
    edges = db.Edges([db.Edge(*one) for one in ends])
    edges.merged_semantics = False
    return [one.bbox() for one in edges.interacting(zone.edges()).each()]


def bridged(shapes: db.Region) -> db.Region:
    """Some polygons with a cut of no width from a vertex of each hole to another vertex.

    KLayout's own cut ends on an edge, and turns a slanted one a little.
    """
    return db.Region([_bridged(one) if one.holes() and not one.is_rectilinear() else one for one in shapes.each()])


def _bridged(polygon: db.Polygon) -> db.Polygon:
    start, end = (rings := Rings([polygon])).edges()
    ring, *holes = np.split(start, np.cumsum(rings.sizes)[:-1])
    for hole in sorted(holes, key=lambda one: one.real.min()):  # so that no later hole hides the ring from this one
        at = int(hole.real.argmin())
        for to in np.argsort(abs(ring - hole[at]))[:_BRIDGES_TRIED].tolist():
            if (ring == ring[to]).sum() == 1 and not _meets(hole[at], ring[to], start, end):
                break
        else:
            return polygon
        start, end = np.append(start, hole[at]), np.append(end, ring[to])
        ring = np.concatenate([ring[: to + 1], hole[at:], hole[: at + 1], ring[to:]])
    return polygon_through(np.column_stack([ring.real, ring.imag]).astype(np.int64))


def _meets(one: complex, other: complex, start: Points, end: Points) -> bool:
    """Whether the line between two vertices meets any edge that does not end at either."""
    apart = ~(np.isin(start, (one, other)) | np.isin(end, (one, other)))
    start, end = start[apart], end[apart]
    ends = [np.sign(((at - one) * np.conj(other - one)).imag) for at in (start, end)]
    sides = [np.sign(((at - start) * (end - start).conj()).imag) for at in (one, other)]
    return bool(((ends[0] * ends[1] <= 0) & (sides[0] * sides[1] < 0)).any())


def _is_slanted(along: Points) -> NDArray[np.bool_]:
    return (along.real != 0) & (along.imag != 0)


def _crossings(points: Points, start: Points, end: Points) -> NDArray[np.bool_]:
    """Which points lie on one of some edges along the axes, between its ends."""
    found = np.isin(points.real, start.real) | np.isin(points.imag, start.imag)
    to_start, to_end = points[found, None] - start, points[found, None] - end
    found[found] = (((to_start * to_end.conj()).imag == 0) & ((to_start * to_end.conj()).real < 0)).any(axis=1)
    return found
