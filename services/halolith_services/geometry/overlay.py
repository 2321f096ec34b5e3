"""How the shapes of one layer lie against another's, when that is moved a little in any of eight directions."""

from __future__ import annotations

from collections.abc import Sequence

import klayout.db as db
import numpy as np

from halolith.contract.moves import Floats, Indices, Points, counting
from halolith_services.geometry.mosaic import Indexed
from halolith_services.geometry.nearby import near_pairs
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.splicing import within

DIRECTIONS = np.exp(0.25j * np.pi * np.arange(8))


def covered_areas(shapes: Sequence[db.Region], outer: db.Region, overlay: float) -> Floats:
    """How much of each shape lies under some polygons as those are moved, as `[shape, direction]`."""
    shifts, reach = [db.Vector(round(by.real), round(by.imag)) for by in overlay * DIRECTIONS], round(overlay) + 1
    boxes = [one.bbox().enlarged(reach) for one in shapes]
    near = Indexed(within(outer, db.Region(list(map(db.Polygon, boxes))).merged())).shapes
    found = np.zeros((len(shapes), len(shifts)))
    for row, shape, box in zip(found, shapes, boxes, strict=True):
        over = db.Region([one.polygon for one in near.each_overlapping(box)])
        row[:] = [(shape.moved(-shift) & over).area() for shift in shifts]
    return found


def least_gaps(
    first: Sequence[db.Polygon],
    second: Sequence[db.Polygon],
    exempt: Sequence[set[int]],
    box: db.Box,
    overlay: float,
    reach: float,
    step: float,
) -> tuple[Floats, Points]:
    """For each first polygon: the least gap within a box to a second one as that is moved, and the gap's middle.

    `exempt` has the indices of the second ones that each may touch. The gap is infinite if none lies within `reach`
    before the move. Outlines are taken at points at most `step` apart.
    """
    gaps, middles = np.full(len(first), np.inf), np.zeros(len(first), complex)
    (points, owner), (others, theirs) = _along(first, step), _along(second, step)
    inside = (points.real >= box.left) & (points.real <= box.right)
    inside &= (points.imag >= box.bottom) & (points.imag <= box.top)
    points, owner = points[inside], owner[inside]
    allowed = [index * len(second) + other for index, own in enumerate(exempt) for other in own]
    for one, other in near_pairs(points, reach, others) if len(points) and len(others) else ():
        counted = ~np.isin(owner[one] * len(second) + theirs[other], allowed)
        one, apart = one[counted], others[other[counted]] - points[one[counted]]
        towards = apart * np.exp(-0.25j * np.pi * np.rint(np.angle(apart) / (np.pi / 4)))
        gap = np.where(abs(apart) > overlay + step / 2, abs(towards - overlay), 0)
        np.minimum.at(gaps, owner[one], gap)
        least = gap == gaps[owner[one]]
        middles[owner[one[least]]] = points[one[least]] + apart[least] / 2
    for index, touched in enumerate(touching(first, second)):
        if gaps[index] and (buried := touched - exempt[index]):
            shared = db.Region(first[index]) & db.Region(second[min(buried)]) & db.Region(box)
            if not shared.is_empty():
                gaps[index], middles[index] = 0, complex((at := shared.bbox().center()).x, at.y)
    return gaps, middles


def touching(polygons: Sequence[db.Polygon], others: Sequence[db.Polygon]) -> list[set[int]]:
    """For each polygon, the indices of the others that it touches."""
    boxes = (one.bbox() for one in others)
    left, bottom, right, top = np.array([(b.left, b.bottom, b.right, b.top) for b in boxes]).reshape(-1, 4).T

    def touched(polygon: db.Polygon) -> set[int]:
        box = polygon.bbox()
        near = (left <= box.right) & (right >= box.left) & (bottom <= box.top) & (top >= box.bottom)
        return {index for index in np.flatnonzero(near).tolist() if polygon.touches(others[index])}

    return list(map(touched, polygons))


def _along(polygons: Sequence[db.Polygon], step: float) -> tuple[Points, Indices]:
    """Points along the outlines of some polygons, and the index of each one's polygon."""
    rings = Rings(polygons)
    start, end = rings.edges()
    edge, index = counting(counts := np.ceil(abs(end - start) / step).astype(np.int64).clip(1))
    return start[edge] + (end - start)[edge] * index / counts[edge], np.repeat(rings.polygon, rings.sizes)[edge]
