"""From outlines to areas with holes, as CAD fills them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice

import klayout.db as db
import numpy as np

from halolith.contract.moves import Indices
from halolith_services.geometry.rings import Rings, distance_to, region_of

_OUTERMOST, _IGNORE = 1, 2  # the styles of a hatch, beside the usual one
_FEW = 32  # beyond so many outlines round a point, looking at the boxes of all is quicker than asking the index


class Nest:
    """Which of some outlines lie within which. One that comes within `gap` of another's line is not within it."""

    def __init__(self, outlines: Iterable[db.Polygon], gap: int) -> None:
        self.outlines = sorted({one for one in outlines if one.num_points() > 2}, key=lambda one: (-one.area(), one))
        self.depths = np.zeros(len(self.outlines), int)
        """How many outlines, one within the other, lie round each."""
        self.holes: list[list[int]] = [[] for _ in self.outlines]
        """Those that lie next within each."""
        self._gap, boxes = gap, [one.bbox() for one in self.outlines]
        self._boxes = np.array([(-box.left, -box.bottom, box.right, box.top) for box in boxes]).reshape(-1, 4)
        self._index = db.Shapes()
        for number, box in enumerate(boxes):
            self._index.insert(db.BoxWithProperties(box, {0: number}))
        for inner, box in enumerate(boxes):
            round_it = self._boxes_round(inner, box)
            if (first := next((outer for outer in round_it if self._holds(outer, inner)), None)) is not None:
                self.depths[inner] = self.depths[first] + 1
                alike = round_it[(self.depths[round_it] == self.depths[first]) & (round_it < first)]
                for outer in (first, *(one for one in alike if self._holds(one, inner))):  # as when one is drawn twice
                    self.holes[outer].append(inner)

    def filled(self) -> Iterator[db.Polygon]:
        """The areas. An outline within another is a hole in it, and one in a hole is filled again."""
        for outer in np.flatnonzero(self.depths % 2 == 0):
            outline, holes = self.outlines[outer], [self.outlines[one] for one in self.holes[outer]]
            if len(holes) == 1:
                rings = Rings([outline, *holes])
                yield from region_of(rings.vertices, rings.sizes, np.zeros(2, int)).each()
            else:
                yield from (db.Region(outline) - db.Region(holes)).merged().each() if holes else [outline]

    def hatched(self, style: int) -> list[db.Polygon]:
        """The areas of a hatch with these loops: all that an odd number of those that count go round."""
        most = {_OUTERMOST: 1, _IGNORE: 0}.get(style, len(self.outlines))
        loops = [one for one, depth in zip(self.outlines, self.depths, strict=True) if depth <= most]
        return db.EdgeProcessor().simple_merge_p2p(loops, False, False, 0)

    def _boxes_round(self, inner: int, box: db.Box) -> Indices:
        """The larger outlines whose boxes hold that of one, the smallest first."""
        found = [one.property(0) for one in islice(self._index.each_touching(db.Box(box.p1, box.p1)), _FEW)]
        larger = np.arange(inner) if len(found) == _FEW else np.array(sorted(one for one in found if one < inner), int)
        return larger[(self._boxes[larger] >= self._boxes[inner] + self._gap).all(axis=1)][::-1]

    def _holds(self, outer: int, inner: int) -> bool:
        (start, end), (points, _) = (Rings([self.outlines[one]]).edges() for one in (outer, inner))
        if not self.outlines[outer].inside(self.outlines[inner].point_hull(0)):
            return False
        middle = self.outlines[inner].bbox().center()
        centre = complex(middle.x, middle.y)
        if abs(points - centre).max() + self._gap < distance_to(centre, start, end):  # a circle round it is clear too
            return True
        return (db.Region(self.outlines[inner]).sized(self._gap) - db.Region(self.outlines[outer])).is_empty()
