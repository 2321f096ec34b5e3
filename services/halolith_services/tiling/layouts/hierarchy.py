"""What a layout's cells and placements tell about where it repeats, without flattening it."""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, islice, pairwise

import klayout.db as db

Stretch = tuple[db.Box, int, int, float]
"""A row of evenly spaced copies: the box round them, their axis (0 for x, 1 for y), their pitch and their lean."""

_MAX_CELLS = 2000
_LEAST_COPIES = 3
_LEAST_SHAPES, _MAX_SHAPES = 8, 2000


class Hierarchy:
    """The cell hierarchy of some layers under one top cell. All lengths are in database units."""

    def __init__(self, top: db.Cell, layers: Sequence[int]) -> None:
        self._top, self._layers, self._layout = top, layers, top.layout()
        self._boxes: dict[int, db.Box] = {}

    def bbox(self, cell_index: int) -> db.Box:
        """The bounding box of a cell's shapes on these layers, with those of the cells that it places."""
        if cell_index not in self._boxes:
            self._boxes[cell_index] = sum(map(self._layout.cell(cell_index).bbox, self._layers), db.Box())
        return self._boxes[cell_index]

    def signature(self, window: db.Box) -> str:
        """A digest of the shapes and placements that reach into a window, relative to its lower left corner."""
        return hashlib.sha256("\n".join(self.contents(window)).encode()).hexdigest()

    def contents(self, window: db.Box) -> list[str]:
        """Those shapes and placements, as texts in order."""
        to_corner = db.ICplxTrans(1, 0, False, -window.left, -window.bottom)
        return sorted(self._items(self._top, to_corner, window.transformed(to_corner)))

    def stretches(self, within: db.Box, least: int) -> Iterator[Stretch]:
        """The arrays, and the rows of evenly placed copies, that reach into a box.

        Only cells that are at least `least` wide or high are searched inside. Other shapes may lie over a stretch.
        """
        waiting = [(self._top, db.ICplxTrans())]
        for cell, placed in islice(waiting, _MAX_CELLS):
            singles: dict[tuple[int, str], list[db.Box]] = defaultdict(list)
            for instance in cell.each_overlapping_inst(within.transformed(placed.inverted())):
                if (own := self.bbox(instance.cell_index)).empty():
                    continue
                members = [
                    placed * one
                    for one in (
                        [instance.cplx_trans] if instance.is_regular_array() else instance.cell_inst.each_cplx_trans()
                    )
                ]
                if max(own.width(), own.height()) >= least:
                    waiting += [(instance.cell, one) for one in members]
                if instance.is_regular_array():
                    steps = [(placed * instance.a, instance.na), (placed * instance.b, instance.nb)]
                    box = first = own.transformed(members[0])
                    for step, count in steps:
                        box += box.moved(step * (count - 1))
                    yield from ((box, axis, pitch, _lean(steps, axis)) for axis, pitch in _pitches(steps))
                    singles[instance.cell_index, str(box.moved(-first.left, -first.bottom))].append(box)
                else:
                    for one in members:
                        singles[instance.cell_index, f"{one.angle} {one.is_mirror()}"].append(own.transformed(one))
            for boxes in singles.values():
                yield from _even_runs(boxes)
            whole = self.bbox(cell.cell_index()).transformed(placed)
            yield from ((whole, axis, pitch, 0) for axis, pitch in sorted(self._gratings(cell, placed, least)))

    def _gratings(self, cell: db.Cell, placed: db.ICplxTrans, side: int) -> set[tuple[int, int]]:
        """The axes and pitches at which many equal shapes of a cell's own lie, in a square at its middle."""
        square, by_size = db.Box(side).moved(self.bbox(cell.cell_index()).center().to_v()), defaultdict(list)
        for layer in self._layers:
            for shape in islice(cell.each_overlapping_shape(layer, square), _MAX_SHAPES):
                box = shape.bbox().transformed(placed)
                by_size[box.width(), box.height()].append(box)
        runs = (run for boxes in by_size.values() if len(boxes) >= _LEAST_SHAPES for run in _even_runs(boxes))
        return {(axis, pitch) for box, axis, pitch, _ in runs if (box.height() if axis else box.width()) > 0.8 * side}

    def _items(self, cell: db.Cell, placed: db.ICplxTrans, window: db.Box) -> Iterator[str]:
        near = window.transformed(placed.inverted()).enlarged(1, 1)
        for layer in self._layers:
            for shape in cell.each_overlapping_shape(layer, near):
                if (polygon := shape.polygon) is None or not polygon.touches(near):
                    continue
                if (moved := polygon.transformed(placed)).is_box():
                    yield str(moved.bbox() & window)
                else:
                    cut = [moved] if moved.bbox().inside(window) else (db.Region(moved) & db.Region(window)).each()
                    yield from map(str, cut)
        for instance in cell.each_overlapping_inst(near):
            if (own := self.bbox(instance.cell_index)).empty():
                continue
            large = max(own.width(), own.height()) > min(window.width(), window.height())
            for first, steps in _members(instance, own, placed, window):
                if not large:
                    yield f"{instance.cell_index} {first} {steps}"
                    continue
                (a, count_a), (b, count_b) = steps
                for i, j in ((i, j) for i in range(count_a) for j in range(count_b)):
                    yield from self._items(instance.cell, db.ICplxTrans(db.Trans(a * i + b * j)) * first, window)


Steps = list[tuple[db.Vector, int]]


def _members(
    instance: db.Instance, own: db.Box, placed: db.ICplxTrans, window: db.Box
) -> Iterator[tuple[db.ICplxTrans, Steps]]:
    """The copies that reach into a window, as arrays: where the first lies, and the two steps with their counts."""
    alone = [(db.Vector(), 1)] * 2
    steps = (
        [(placed * instance.a, instance.na), (placed * instance.b, instance.nb)] if instance.is_regular_array() else []
    )
    steps = [(step if count > 1 else db.Vector(), count) for step, count in steps]
    if not steps:
        every = (placed * one for one in instance.cell_inst.each_cplx_trans())
        yield from ((one, alone) for one in every if own.transformed(one).overlaps(window))
        return
    first, kept = placed * instance.cplx_trans, []
    box = own.transformed(first)
    if any(step.x and step.y for step, _ in steps) or steps[0][0].sprod(steps[1][0]):
        for shift, count in _slanted_rows(box, steps, window):
            yield db.ICplxTrans(db.Trans(shift)) * first, [(steps[0][0], count), alone[0]]
        return
    for step, count in steps:
        low, high = (
            (window.left - box.right, window.right - box.left)
            if step.x
            else (window.bottom - box.top, window.top - box.bottom)
        )
        pitch = step.x + step.y
        low, high = (low, high) if pitch >= 0 else (-high, -low)
        start, stop = (max(low // abs(pitch) + 1, 0), min(-(-high // abs(pitch)), count)) if pitch else (0, 1)
        first = db.ICplxTrans(db.Trans(step * start)) * first
        kept.append((step, stop - start))
    if min(count for _, count in kept) > 0:
        yield first, kept


def _slanted_rows(box: db.Box, steps: Steps, window: db.Box) -> Iterator[tuple[db.Vector, int]]:
    """The runs along its first step in which an array's members reach into a window, each as a shift and a count."""
    (a, count_a), (b, count_b) = steps
    shifts = db.Box(window.p1 - box.p2.to_v(), window.p2 - box.p1.to_v())  # clear inside this, a member reaches in
    rows = range(count_b)
    if area := a.vprod(b):
        across = [
            a.vprod(db.Vector(x, y)) / area for x in (shifts.left, shifts.right) for y in (shifts.bottom, shifts.top)
        ]
        rows = range(max(math.floor(min(across)), 0), min(math.ceil(max(across)) + 1, count_b))
    for row in rows:
        start, stop, at = 0, count_a, b * row
        for step, low, high in (
            (a.x, shifts.left - at.x, shifts.right - at.x),
            (a.y, shifts.bottom - at.y, shifts.top - at.y),
        ):
            low, high = (low, high) if step >= 0 else (-high, -low)
            start, stop = (
                (max(start, low // abs(step) + 1), min(stop, -(-high // abs(step))))
                if step
                else (start, stop * (low < 0 < high))
            )
        if start < stop:
            yield at + a * start, stop - start


def _pitches(steps: Steps) -> Iterator[tuple[int, int]]:
    """The axes along which an array repeats, each with its least pitch. A slanted one has those too, if it is large."""
    (a, count_a), (b, count_b) = steps
    for axis, (across_a, across_b) in enumerate(((a.y, b.y), (a.x, b.x))):
        # So many of each step cancel across the axis.
        ways = [(1, 0)] * (not across_a) + [(0, 1)] * (not across_b)
        common = math.gcd(across_a, across_b)
        for times_a, times_b in ways or [(across_b // common, -across_a // common)]:
            shift, room = a * times_a + b * times_b, _LEAST_COPIES - 1
            if room * abs(times_a) < count_a and room * abs(times_b) < count_b and shift.x + shift.y:
                yield axis, abs(shift.x + shift.y)


def _lean(steps: Steps, axis: int) -> float:
    """That of an array which has one step along an axis, and a slanted one. See `Repeat`."""
    (_, flat), (along, across) = sorted(
        ((one.y, one.x) if axis else (one.x, one.y) for one, _ in steps), key=lambda one: abs(one[1])
    )
    return abs(along / across) if across and not flat else 0


def _even_runs(boxes: list[db.Box]) -> Iterator[Stretch]:
    for axis in (0, 1) if len(boxes) >= _LEAST_COPIES else ():
        lines: dict[int, db.Box] = defaultdict(db.Box)
        for box in boxes:
            lines[box.bottom if axis else box.left] += box
        for pitch, run in groupby(pairwise(sorted(lines)), lambda pair: pair[1] - pair[0]):
            places = {place for pair in run for place in pair}
            if len(places) >= _LEAST_COPIES:
                yield sum((lines[place] for place in places), db.Box()), axis, pitch, 0
