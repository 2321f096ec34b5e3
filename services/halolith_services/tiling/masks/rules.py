"""Checking polygons against the mask rules."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import klayout.db as db

from halolith_services.process.node import MaskRules

FACING_DEG = 60  # edges that face each other within this angle bound a width or a space; a corner does not

_Stretch = tuple[db.Point, db.Point, float]
"""The ends of the line midway between two edges, and the least distance across it."""


@dataclass(frozen=True)
class Violation:
    """A stretch, from `start` to `end` along its middle, that is `found_nm` across and should be `rule_nm`."""

    kind: Literal["width", "space", "area"]
    start: db.Point
    end: db.Point
    found_nm: float
    rule_nm: float

    @property
    def centre(self) -> db.Point:
        return _midpoint(self.start, self.end)


def rule_span_px(rules: MaskRules, pixel_nm: float) -> int:
    """The most pixels that it takes to see a violation."""
    longest_island_nm = rules.min_area_nm2 / (rules.min_width_nm or math.sqrt(rules.min_area_nm2) or 1)
    return math.ceil(max(rules.min_width_nm, rules.min_space_nm, longest_island_nm) / pixel_nm)


def violations(
    region: db.Region, rules: MaskRules, grid_nm: float, facing_deg: float = FACING_DEG, corners: bool = False
) -> list[Violation]:
    """With `corners`, distances count in every direction, and not only square to an edge."""
    edges, found = region.edges(), []  # checking edges is many times faster than checking polygons with holes
    edges.merged_semantics = False
    checks: tuple[tuple[Literal["width", "space"], float], ...] = (
        ("width", rules.min_width_nm),
        ("space", rules.min_space_nm),
    )
    for kind, rule_nm in checks:
        check = edges.width_check if kind == "width" else edges.space_check
        rule = round(rule_nm / grid_nm)
        for pair in check(rule, not corners, db.Metrics.Euclidian, facing_deg).each() if rule else ():
            one, other = pair.first, pair.second
            if corners:
                stretch: _Stretch | None = _midpoint(one.p1, other.p2), _midpoint(one.p2, other.p1), pair.distance()
            else:  # KLayout's own projection check looks from only one of the two edges, and either may be the one
                stretch = _square_to(one, other, rule) or _square_to(other, one, rule)
            if stretch:
                found.append(Violation(kind, stretch[0], stretch[1], stretch[2] * grid_nm, rule_nm))
    for polygon in region.with_area(0, round(rules.min_area_nm2 / grid_nm**2), False).each():
        centre = polygon.bbox().center()
        found.append(
            Violation("area", centre, centre, math.sqrt(polygon.area()) * grid_nm, math.sqrt(rules.min_area_nm2))
        )
    return found


def shot_count(polygon: db.Polygon) -> int:
    """Rectangles or trapezoids, cutting whichever way gives fewer."""
    return min(len(polygon.decompose_trapezoids(way)) for way in (db.Polygon.TD_htrapezoids, db.Polygon.TD_vtrapezoids))


def _square_to(edge: db.Edge, other: db.Edge, limit: int) -> _Stretch | None:
    """Where `other` is nearer than `limit`, measured square to `edge`."""
    origin, along = complex(edge.x1, edge.y1), complex(edge.dx(), edge.dy())
    unit = along / abs(along)
    start, step = (complex(other.x1, other.y1) - origin) / unit, complex(other.dx(), other.dy()) / unit
    first, last = 0.0, 1.0
    for at, by, low, high in ((start.real, step.real, 0, abs(along)), (start.imag, step.imag, -limit, limit)):
        if abs(by) > 1e-9:
            enters, leaves = sorted(((low - at) / by, (high - at) / by))
            first, last = max(first, enters), min(last, leaves)
        elif not low < at < high:
            return None
    if first >= last:
        return None
    ends = [start + share * step for share in (first, last)]
    one, two = (origin + unit * complex(end.real, end.imag / 2) for end in ends)
    points = db.Point(round(one.real), round(one.imag)), db.Point(round(two.real), round(two.imag))
    return *points, min(abs(end.imag) for end in ends)


def _midpoint(one: db.Point, other: db.Point) -> db.Point:
    return db.Point((one.x + other.x) // 2, (one.y + other.y) // 2)
