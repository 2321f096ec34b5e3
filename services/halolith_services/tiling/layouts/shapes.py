"""The shapes of a layout, read a window at a time from its hierarchy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import klayout.db as db

from halolith.errors import require
from halolith_services.geometry.polygons import Polygons, Repeat
from halolith_services.tiling.layouts.hierarchy import Hierarchy

_MAX_TRIED, _MAX_LOOKED_AT = 200, 8000  # stretches, and shapes and placements in all their samples
_MAX_FILLING = 16
_PITCHES_TRIED = (1, 2, 4, 8)  # what lies over an array may come again only after several of its pitches


@dataclass(eq=False)
class Shapes(Polygons):
    """The union of some layers under one cell, with its hierarchy intact."""

    layout: db.Layout
    cell: db.Cell
    layer_indexes: tuple[int, ...]
    max_window_shapes: int | None
    """The most shapes that one window may hold. None where all the shapes together are within that limit."""

    are_whole = True

    def __post_init__(self) -> None:
        self.unit_nm = float(f"{self.layout.dbu * 1000:.12g}")
        self.extent_nm = db.DBox(self._hierarchy.bbox(self.cell.cell_index())) * self.unit_nm
        if self.layer_indexes and (info := self.layout.get_info(self.layer_indexes[0])).layer >= 0:
            self.layer = (info.layer, info.datatype)

    def within(self, window_nm: db.DBox) -> db.RecursiveShapeIterator:
        """An iterator over the shapes, at any depth of the hierarchy, whose bounding boxes overlap a window."""
        box = self.box(window_nm)
        if min(box.width(), box.height()) < 2:  # KLayout finds no placement that overlaps so thin a box
            box = box.enlarged(1, 1)
        return db.RecursiveShapeIterator(self.layout, self.cell, list(self.layer_indexes), box, True)

    def any_within(self, window_nm: db.DBox) -> bool:
        """Whether any shape's bounding box overlaps a window."""
        return not (self.box(window_nm).empty() or self.within(window_nm).at_end())

    def touching(self, window_nm: db.DBox) -> db.Region:
        """The whole shapes that reach into a window, flat and not merged, in database units.

        Raises InputError if there are more than `max_window_shapes`.
        """
        shapes = db.Region()
        if not self.box(window_nm).empty():
            if limit := self.max_window_shapes:
                require(
                    next(islice(self.within(window_nm).each(), limit, None), None) is None,
                    "tiling.tile_size_px",
                    f"the shapes in one window are over the limit of {limit:,}: use smaller tiles",
                )
            shapes.insert(self.within(window_nm))
        return shapes

    def fills(self, window_nm: db.DBox) -> bool:
        """Whether the shapes cover a whole window. Only the first few are tried, so it may miss that they do."""
        if not window_nm.inside(self.extent_nm):
            return False
        box = self.box(window_nm)
        first = [
            one.shape().polygon.transformed(one.trans())
            for one in islice(self.within(window_nm).each(), _MAX_FILLING)
            if one.shape().polygon
        ]
        corners = (db.Point(x, y) for x in (box.left, box.right) for y in (box.bottom, box.top))
        may_fill = all(any(one.inside(at) for one in first) for at in corners)  # far quicker than the Boolean
        return may_fill and (db.Region(box) - db.Region(first)).is_empty()

    def signature(self, window_nm: db.DBox) -> str:
        """A key that two windows share only if they hold equal shapes, made without flattening the hierarchy."""
        low, high = ([round(nm / self.unit_nm, 4) for nm in (at.x, at.y)] for at in (window_nm.p1, window_nm.p2))
        box = db.Box(*map(math.floor, low), *map(math.ceil, high))
        phase = [round(at - whole, 4) for at, whole in zip((*low, *high), (box.left, box.bottom) * 2, strict=True)]
        return f"{phase} {self._hierarchy.signature(box)}"

    def repeats(self, within_nm: db.DBox, tile_nm: float) -> list[Repeat]:
        """The arrays and even rows of cells within a box that are two tiles long or more, the largest first.

        One is kept only if sample windows show that all the shapes there repeat, at its pitch or at a multiple.
        """
        within, side = self.box(within_nm), math.ceil(tile_nm / self.unit_nm)
        every = self._hierarchy.stretches(within, side) if max(within.width(), within.height()) >= 2 * side else ()
        stretches = ((one[0] & within, *one[1:]) for one in every if one[0].overlaps(within))
        long = [one for one in stretches if (one[0].height() if one[1] else one[0].width()) >= 2 * side]
        found, looked = [], list[int]()
        for box, axis, pitch, lean in sorted(long, key=lambda one: (-one[0].area(), str(one)))[:_MAX_TRIED]:
            pitches = (times * pitch for times in _PITCHES_TRIED if sum(looked) < _MAX_LOOKED_AT)
            if proven := next((one for one in pitches if self._comes_again(box, axis, one, side, looked)), None):
                found.append(Repeat(db.DBox(box) * self.unit_nm, axis, proven * self.unit_nm, lean))
        return found

    def _comes_again(self, box: db.Box, axis: int, pitch: int, side: int, looked: list[int]) -> bool:
        """Whether most of a few windows in a stretch equal those one pitch on. It notes how much each held."""
        step = db.Vector(0, 1) if axis else db.Vector(1, 0)
        (along, across), alike = (box.width(), box.height())[:: -1 if axis else 1], list[bool]()
        for share in (0.25, 0.5, 0.75) if along >= 3 * pitch else ():
            at = [round((along - pitch - side) * share), round(max(across - side, 0) * share)][:: -1 if axis else 1]
            window = db.Box(0, 0, side, side).moved(box.left + at[0], box.bottom + at[1])
            here, there = (self._hierarchy.contents(one) for one in (window, window.moved(step * pitch)))
            looked.append(len(here) + len(there))
            alike.append(here == there)
            if alike.count(alike[-1]) == 2:
                return alike[-1]
        return False

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self.cell, self.layer_indexes)


@dataclass(eq=False)
class Derived(Shapes):
    """What an expression makes of some layers. It repeats wherever they all do."""

    outcome: Polygons
    absent: tuple[str, ...]
    """The operands that hold no shapes."""

    are_whole = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.extent_nm = self.outcome.extent_nm

    def any_within(self, window_nm: db.DBox) -> bool:
        return self.outcome.any_within(window_nm)

    def touching(self, window_nm: db.DBox) -> db.Region:
        return self.outcome.touching(window_nm)

    def fills(self, window_nm: db.DBox) -> bool:
        return self.outcome.fills(window_nm)

    def signature(self, window_nm: db.DBox) -> str:
        return self.outcome.signature(window_nm)
