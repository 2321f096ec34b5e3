"""Checking polygons against the mask rules."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import klayout.db as db

from halolith_services.process.node import MaskRules

FACING_DEG = 60  # edges that face each other within this angle bound a width or a space; a corner does not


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


def violations(
    region: db.Region, rules: MaskRules, grid_nm: float, facing_deg: float = FACING_DEG, corners: bool = False
) -> list[Violation]:
    """With `corners`, distances count in every direction, and not only square to an edge."""
    metric = db.Metrics.Euclidian if corners else db.Metrics.Projection
    edges, found = region.edges(), []  # checking edges is many times faster than checking polygons with holes
    edges.merged_semantics = False
    checks: tuple[tuple[Literal["width", "space"], float], ...] = (
        ("width", rules.min_width_nm),
        ("space", rules.min_space_nm),
    )
    for kind, rule_nm in checks:
        check = edges.width_check if kind == "width" else edges.space_check
        for pair in check(round(rule_nm / grid_nm), False, metric, facing_deg).each() if rule_nm else ():
            one, other = pair.first, pair.second
            middle = _midpoint(one.p1, other.p2), _midpoint(one.p2, other.p1)
            found.append(Violation(kind, *middle, pair.distance() * grid_nm, rule_nm))
    for polygon in region.with_area(0, round(rules.min_area_nm2 / grid_nm**2), False).each():
        centre = polygon.bbox().center()
        found.append(
            Violation("area", centre, centre, math.sqrt(polygon.area()) * grid_nm, math.sqrt(rules.min_area_nm2))
        )
    return found


def shot_count(polygon: db.Polygon) -> int:
    """Rectangles or trapezoids, cutting whichever way gives fewer."""
    return min(len(polygon.decompose_trapezoids(way)) for way in (db.Polygon.TD_htrapezoids, db.Polygon.TD_vtrapezoids))


def _midpoint(one: db.Point, other: db.Point) -> db.Point:
    return db.Point((one.x + other.x) // 2, (one.y + other.y) // 2)
