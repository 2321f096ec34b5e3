"""Booleans of polygons that are read a window at a time. Nothing is flattened beyond the window that is asked for."""

from __future__ import annotations

import math
import operator
from fractions import Fraction
from typing import Literal

import klayout.db as db

from halolith_services.geometry.polygons import Polygons, scaled

Sign = Literal["+", "-", "&", "^"]

_OPERATORS = {"+": operator.or_, "-": operator.sub, "&": operator.and_, "^": operator.xor}
_MITRE = 2  # a vertex moves at most this many times as far as its edges
_SEARCHED_UNITS = 20_000


def common_unit_nm(*units_nm: float) -> float:
    """The largest unit of which each of some is a multiple."""
    units = [Fraction(one).limit_denominator(1_000_000) for one in units_nm]
    denominator = math.lcm(*(one.denominator for one in units))
    return math.gcd(*(int(one * denominator) for one in units)) / denominator


class Combined(Polygons):
    """The union, difference, intersection or exclusive or of two sets of polygons, which may differ in their unit."""

    def __init__(self, first: Polygons, sign: Sign, second: Polygons) -> None:
        self.first, self.sign, self.second = first, sign, second
        self.unit_nm = common_unit_nm(first.unit_nm, second.unit_nm)
        boxes = first.extent_nm, second.extent_nm
        self.extent_nm = {"-": boxes[0], "&": boxes[0] & boxes[1]}.get(sign, boxes[0] + boxes[1])

    def touching(self, window_nm: db.DBox) -> db.Region:
        """Polygons that are right within the window. Beyond it they lack what other shapes would do to them."""
        near_nm = window_nm.enlarged(self.unit_nm)
        first, second = (scaled(one.touching(near_nm), one.unit_nm / self.unit_nm) for one in (self.first, self.second))
        found: db.Region = _OPERATORS[self.sign](first, second)
        return found

    def any_within(self, window_nm: db.DBox) -> bool:
        if self.sign == "-":
            return self.first.any_within(window_nm) and not self.second.fills(window_nm & self.extent_nm)
        return (all if self.sign == "&" else any)(one.any_within(window_nm) for one in (self.first, self.second))

    def fills(self, window_nm: db.DBox) -> bool:
        first, second = self.first, self.second
        if self.sign in ("+", "&"):
            return (all if self.sign == "&" else any)(one.fills(window_nm) for one in (first, second))
        pairs = [(first, second), (second, first)][: 1 + (self.sign == "^")]
        return any(one.fills(window_nm) and not other.any_within(window_nm) for one, other in pairs)

    def signature(self, window_nm: db.DBox) -> str:
        return f"{self.first.signature(window_nm)} {self.second.signature(window_nm)}"


class Sized(Polygons):
    """Some polygons with every edge moved outwards, or inwards, by whole units. Right angles stay square."""

    def __init__(self, shapes: Polygons, outwards_nm: float, is_chamfered: bool = False) -> None:
        """If it `is_chamfered`, they are cut off instead, which is nearer to the shapes within some distance."""
        self._mode = 1 if is_chamfered else 2
        self.shapes, self._units, self.unit_nm = shapes, round(outwards_nm / shapes.unit_nm), shapes.unit_nm
        self._reach_nm = _MITRE * abs(outwards_nm) + self.unit_nm
        self.extent_nm = shapes.extent_nm.enlarged(self._reach_nm if outwards_nm > 0 else 0)

    def touching(self, window_nm: db.DBox) -> db.Region:
        """Polygons that are right within the window."""
        return self.shapes.touching(window_nm.enlarged(self._reach_nm)).sized(self._units, self._mode)

    def any_within(self, window_nm: db.DBox) -> bool:
        return self.shapes.any_within(window_nm.enlarged(self._reach_nm if self._units > 0 else 0))

    def fills(self, window_nm: db.DBox) -> bool:
        return self.shapes.fills(window_nm.enlarged(self._reach_nm if self._units < 0 else 0))

    def signature(self, window_nm: db.DBox) -> str:
        return self.shapes.signature(window_nm.enlarged(self._reach_nm))


class Rectangle(Polygons):
    """One box, which may be empty."""

    def __init__(self, box_nm: db.DBox, unit_nm: float) -> None:
        self.extent_nm, self.unit_nm = box_nm, unit_nm

    def touching(self, window_nm: db.DBox) -> db.Region:
        return db.Region(self.extent_nm.to_itype(self.unit_nm)) if self.any_within(window_nm) else db.Region()

    def any_within(self, window_nm: db.DBox) -> bool:
        return self.extent_nm.overlaps(window_nm)

    def fills(self, window_nm: db.DBox) -> bool:
        return window_nm.inside(self.extent_nm)

    def signature(self, window_nm: db.DBox) -> str:
        return str((self.extent_nm & window_nm).moved(-window_nm.left, -window_nm.bottom).to_itype(1e-3))


def is_empty(shapes: Polygons) -> bool:
    """Whether some polygons have no area at all. The search passes over empty field, and over windows like others."""
    boxes, seen = [shapes.extent_nm], set[str]()
    while boxes:
        if (box := boxes.pop()).empty() or not shapes.any_within(box):
            continue
        if max(box.width(), box.height()) > _SEARCHED_UNITS * max(shapes.unit_nm, 1) and not shapes.fills(box):
            middle = box.center()
            corners = (box.p1, box.p2, db.DPoint(box.left, box.top), db.DPoint(box.right, box.bottom))
            boxes += (db.DBox(corner, middle) for corner in corners)
        elif (signature := shapes.signature(box)) not in seen:
            if shapes.fills(box) or not shapes.clipped(box).is_empty():
                return False
            seen.add(signature)
    return True
