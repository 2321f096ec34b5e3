"""Checking polygons against the mask rules."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any, Literal

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith_services.process.node import MaskRules

FACING_DEG = 60  # edges that face each other within this angle bound a width or a space; a corner does not

Stretches = NDArray[np.complex128]
"""Three rows: the two ends of the line midway between two edges, and the least distance across it."""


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
    found: list[Violation] = []
    edges = region.edges()  # checking edges is many times faster than checking polygons with holes
    edges.merged_semantics = False
    checks: tuple[tuple[Literal["width", "space"], float], ...] = (
        ("width", rules.min_width_nm),
        ("space", rules.min_space_nm),
    )
    for kind, rule_nm in checks:
        check = edges.width_check if kind == "width" else edges.space_check
        rule = round(rule_nm / grid_nm)
        pairs = (
            _coordinates(check(rule, not corners, db.Metrics.Euclidian, facing_deg))
            if rule
            else np.empty((4, 0), complex)
        )
        found += (
            Violation(kind, _point(start), _point(end), across.real * grid_nm, rule_nm)
            for start, end, across in (_between(pairs) if corners else _square_across(pairs, rule)).T.tolist()
        )
    for polygon in region.with_area(0, round(rules.min_area_nm2 / grid_nm**2), False).each():
        centre = polygon.bbox().center()
        found.append(
            Violation("area", centre, centre, math.sqrt(polygon.area()) * grid_nm, math.sqrt(rules.min_area_nm2))
        )
    return found


def shot_count(polygon: db.Polygon) -> int:
    """Rectangles or trapezoids, cutting whichever way gives fewer."""
    return min(len(polygon.decompose_trapezoids(way)) for way in (db.Polygon.TD_htrapezoids, db.Polygon.TD_vtrapezoids))


def _coordinates(pairs: db.EdgePairs) -> NDArray[np.complex128]:
    """Four rows: the start and end of the first edges, and of the second. Reading their text is the quickest way."""
    numbers = re.findall(r"-?\d+", pairs.to_s(pairs.count() + 1))
    return np.array(numbers, float).view(complex).reshape(-1, 4).T


def _between(pairs: NDArray[np.complex128]) -> Stretches:
    def apart(point: NDArray[np.complex128], start: NDArray[np.complex128], end: NDArray[np.complex128]) -> Any:
        share = ((point - start) * (end - start).conj()).real / np.maximum(abs(end - start) ** 2, 1)
        return abs(point - start - share.clip(0, 1) * (end - start))

    a, b, c, d = pairs
    return np.array(
        [(a + d) / 2, (b + c) / 2, np.min([apart(a, c, d), apart(b, c, d), apart(c, a, b), apart(d, a, b)], axis=0)]
    )


def _square_across(pairs: NDArray[np.complex128], limit: int) -> Stretches:
    """KLayout's own projection check looks from only one of two edges, and either may be the one."""
    a, b, c, d = pairs
    (one, near), (other, also) = _square_to(a, b, c, d, limit), _square_to(c, d, a, b, limit)
    return np.where(near, one, other)[:, near | also]


def _square_to(origin: Any, end: Any, first_end: Any, last_end: Any, limit: int) -> tuple[Stretches, NDArray[np.bool_]]:
    """Where the second edges are nearer than `limit`, measured square to the first, and whether they are anywhere."""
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
    return db.Point(round(place.real), round(place.imag))


def _midpoint(one: db.Point, other: db.Point) -> db.Point:
    return db.Point((one.x + other.x) // 2, (one.y + other.y) // 2)
