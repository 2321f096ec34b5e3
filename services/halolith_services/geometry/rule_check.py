"""The mask rule check (MRC): finding where polygons are too narrow, too close or too small."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any, Literal

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Indices, Points, counting
from halolith_services.compiled.segments import facing_pairs, trapezoid_count
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.tracer import HALF_UP
from halolith_services.process.node import MaskRules

FACING_DEG = 60  # edges that face each other within this angle bound a width or a space; a shape's corner does not
SLIVER_UNITS = 5  # rounding turns a longer edge by no more than about the 5° that repair keeps in hand
_PIECES_FOR_AN_EDGE = 16
_ABUTTING_UNITS = 2  # the ends of a cut are rounded to the grid

Stretches = NDArray[np.complex128]
"""Stretches between pairs of edges, in three rows: the two ends of the line midway, and the least distance across."""


@dataclass(frozen=True)
class Violation:
    """A mask-rule violation: a stretch that is `found_nm` across and should be at least `rule_nm`.

    It runs from `start` to `end` along its middle, in database units. For an area, both are the centre of the polygon's
    bounding box, and the two lengths are the square roots of the areas.
    """

    kind: Literal["width", "space", "area"]
    start: db.Point
    end: db.Point
    found_nm: float
    rule_nm: float

    @property
    def centre(self) -> db.Point:
        """The point midway between `start` and `end`."""
        return _midpoint(self.start, self.end)

    @property
    def segments(self) -> db.Edges:
        """The stretch, for Booleans. It is at least one unit long, since those lose a point."""
        return db.Edges([db.Edge(self.start, self.end + db.Vector(self.start == self.end, 0))])


def rule_span_px(rules: MaskRules, pixel_nm: float) -> int:
    """The longest distance, in pixels, over which a mask must be seen to tell whether it breaks a rule."""
    longest_island_nm = rules.min_area_nm2 / (rules.min_width_nm or math.sqrt(rules.min_area_nm2) or 1)
    return math.ceil(max(rules.min_width_nm, rules.min_space_nm, longest_island_nm) / pixel_nm)


def violations(
    region: db.Region, rules: MaskRules, grid_nm: float, facing_deg: float = FACING_DEG, cut: db.Box | None = None
) -> list[Violation]:
    """The width, space and area violations of merged polygons, whose database unit is `grid_nm`.

    Distances count square to an edge. Between edges along the axes, they also count from vertex to vertex. If the
    polygons were `cut` off at a box, they go on beyond it, and so what lies along it is no edge of theirs.
    """
    found: list[Violation] = []
    edges = _suspects(region, round(max(rules.min_width_nm, rules.min_space_nm) / grid_nm), facing_deg)
    edges.merged_semantics = False
    checks: tuple[tuple[Literal["width", "space"], float], ...] = (
        ("width", rules.min_width_nm),
        ("space", rules.min_space_nm),
    )
    for kind, rule_nm in checks:
        if not (rule := round(rule_nm / grid_nm)) or edges.is_empty():
            continue
        check = edges.width_check if kind == "width" else edges.space_check
        pairs = _coordinates(check(rule, True, db.Metrics.Euclidian, facing_deg))
        if not pairs.size:
            continue
        if cut is not None:
            pairs = pairs[:, ~(_along_cut(pairs[:2], cut) | _along_cut(pairs[2:], cut))]
        square, facing = _square_across(pairs, rule)
        diagonal = _corner_to_corner(pairs[:, ~facing])
        if kind == "space" and rules.min_width_nm:  # vertices that touch have been counted, as a neck of no width
            diagonal = diagonal[:, diagonal[2] != 0]
        stretches = np.hstack([square[:, facing], diagonal])
        found += (
            Violation(kind, _point(start), _point(end), across.real * grid_nm, rule_nm)
            for start, end, across in stretches.T.tolist()
        )
    for polygon in region.with_area(0, round(rules.min_area_nm2 / grid_nm**2), False).each():
        if cut is None or polygon.bbox().inside(cut.enlarged(-2, -2)):
            centre, side_nm = polygon.bbox().center(), math.sqrt(polygon.area()) * grid_nm
            found.append(Violation("area", centre, centre, side_nm, math.sqrt(rules.min_area_nm2)))
    return found


def shot_count(polygons: Iterable[db.Polygon]) -> int:
    """How many rectangles or trapezoids (shots) polygons break into, each cut along x or y, whichever gives fewer."""
    rings = Rings(polygons)
    (start, end), polygon = rings.edges(), np.repeat(rings.polygon, rings.sizes)
    return int(np.minimum(trapezoid_count(start, end, polygon), trapezoid_count(1j * start, 1j * end, polygon)).sum())


def merged_where_abutting(region: db.Region, piece: int) -> db.Region:
    """Polygons that do not overlap, merged. Few of them abut another or have a cut to a hole, and merging is slow.

    `piece` is about as long as their edges, in database units.
    """
    rings = Rings(polygons := list(region.each()))
    if (abutting := _facing_edges(*rings.edges(), _ABUTTING_UNITS, piece, FACING_DEG)) is None:
        return region.merged()
    chosen = np.zeros(len(polygons), bool)
    chosen[np.repeat(rings.polygon, rings.sizes)[abutting]] = True
    merged = db.Region(list(compress(polygons, chosen))).merged() + db.Region(list(compress(polygons, ~chosen)))
    merged.merged_semantics = False
    return merged


def _suspects(region: db.Region, rule: int, facing_deg: float) -> db.Edges:
    """The edges that lie within a rule of one that faces them, give or take a little. KLayout need check no others."""
    if not rule:
        return db.Edges()
    start, end = Rings(region.each_merged()).edges()
    if (chosen := _facing_edges(start, end, rule, rule, facing_deg)) is None:
        return region.edges()
    return db.Edges(
        [db.Edge(*one) for one in np.column_stack([start[chosen], end[chosen]]).view(float).astype(int).tolist()]
    )


def _facing_edges(start: Points, end: Points, reach: int, piece: int, facing_deg: float) -> Indices | None:
    """The edges that lie within reach of one that faces them. None for a few long ones, where KLayout is quicker."""
    along, length = end - start, abs(end - start)
    if length.sum() > _PIECES_FOR_AN_EDGE * piece * len(start):
        return None
    edge, index = counting(counts := np.ceil(length / piece).astype(np.int64))
    half = along[edge] * (0.5 / counts[edge])
    pieces = start[edge] + half * (2 * index + 1), half, along[edge] * (1j / length[edge])
    return np.unique(edge[facing_pairs(*pieces, reach + 0.01, -math.cos(math.radians(facing_deg + 1)))])


def _coordinates(pairs: db.EdgePairs) -> NDArray[np.complex128]:
    """The ends of edge pairs as x + iy, in four rows: the start and end of the first edges, and of the second.

    Reading their text is the quickest way to get them.
    """
    numbers = re.findall(r"-?\d+", pairs.to_s(pairs.count() + 1))
    ends = np.array(numbers, float).view(complex).reshape(-1, 4).T
    return np.where(ends[0] < ends[2], ends, ends[[2, 3, 0, 1]])  # KLayout's order depends on the edges round them


def _along_cut(ends: NDArray[np.complex128], cut: db.Box) -> NDArray[np.bool_]:
    """Which edges lie on a side of the box, give or take its rounding, or are a slanted stub that the cut has left."""
    depths = np.array([ends.real - cut.left, cut.right - ends.real, ends.imag - cut.bottom, cut.top - ends.imag])
    return depths.max(axis=1).min(axis=0) <= np.where(_along_axis(ends), 1, SLIVER_UNITS)


def _along_axis(ends: NDArray[np.complex128]) -> NDArray[np.bool_]:
    return (ends[0].real == ends[1].real) | (ends[0].imag == ends[1].imag)


def _corner_to_corner(pairs: NDArray[np.complex128]) -> Stretches:
    """The stretches from vertex to vertex: for each pair of edges along an axis, the point between their nearest ends.

    Two vertices make two such pairs, and count once.
    """
    a, b, c, d = pairs[:, _along_axis(pairs[:2]) & _along_axis(pairs[2:])]
    one, other = np.where(abs(a - c) < abs(b - d), [a, c], [b, d])  # facing edges run opposite ways
    order = np.argsort(abs(one - other))
    middles, first = np.unique((one + other)[order] / 2, return_index=True)
    return np.array([middles, middles, abs(one - other)[order[first]]])


def _square_across(pairs: NDArray[np.complex128], limit: int) -> tuple[Stretches, NDArray[np.bool_]]:
    """The stretches that `_square_to` finds from either edge of each pair, and which pairs have one.

    KLayout's own projection check looks from only one of the two.
    """
    a, b, c, d = pairs
    (one, near), (other, also) = _square_to(a, b, c, d, limit), _square_to(c, d, a, b, limit)
    return np.where(near, one, other), near | also


def _square_to(origin: Any, end: Any, first_end: Any, last_end: Any, limit: int) -> tuple[Stretches, NDArray[np.bool_]]:
    """The stretch where each second edge is within `limit` of the first, measured square to it, and if there is one."""
    length = np.maximum(abs(end - origin), 1e-9)
    unit = (end - origin) / length
    start, step = (first_end - origin) * unit.conj(), (last_end - first_end) * unit.conj()
    first, last = np.zeros(len(length)), np.ones(len(length))
    for at, by, low, high in ((start.real, step.real, 0, length), (start.imag, step.imag, -limit, limit)):
        moving = abs(by) > 1e-9
        enters, leaves = np.sort([(bound - at) / np.where(moving, by, 1) for bound in (low, high)], axis=0)
        first = np.where(moving, np.maximum(first, enters), first)
        last = np.where(moving, np.minimum(last, leaves), np.where((low < at) & (at < high), last, 0))
    ends = start + np.array([first, last]) * step
    return np.vstack([origin + unit * (ends.real + 0.5j * ends.imag), abs(ends.imag).min(axis=0)]), first < last


def _point(place: complex) -> db.Point:
    return db.Point(math.floor(place.real + HALF_UP), math.floor(place.imag + HALF_UP))


def _midpoint(one: db.Point, other: db.Point) -> db.Point:
    return db.Point((one.x + other.x) // 2, (one.y + other.y) // 2)
