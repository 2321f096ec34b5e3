"""Hairlines: gaps and slivers so fine that only rounding can have left them, as at the joints of a bend.

No mask prints one, and a correction that tried would enlarge it. So the drawing is taken without them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import klayout.db as db

from halolith_services.geometry.polygons import Polygons
from halolith_services.runtime.cache import OnceCache

_USUAL_NM, _UNITS = 2.5, 2
_LEAST_RESOLUTIONS, _MOST_RESOLUTIONS = 1 / 100, 1 / 30
_LENGTH_WIDTHS = 4
_WEDGE_DEG = 3  # a tip or a notch that opens faster was drawn on purpose
_CELL_RESOLUTIONS = 32
_CELLS_HELD = 4096
_OVERLAP_UNITS = 2
_FINER = 8  # KLayout's checks pass over a wedge that is under one unit wide


@dataclass(frozen=True)
class _Found:
    """The hairlines that reach into one cell."""

    gaps: db.Region
    slivers: db.Region
    middles_nm: list[db.DPoint]
    """Those that lie in the cell."""


class WithoutHairlines(Polygons):
    """Some polygons with their hairline gaps filled and their slivers taken away, a part at a time."""

    def __init__(self, shapes: Polygons, resolution_nm: float, may_have: bool = True) -> None:
        """None are looked for in shapes that are known not to have any."""
        self._may_have = may_have
        wanted_nm = max(_USUAL_NM, _UNITS * shapes.unit_nm, _LEAST_RESOLUTIONS * resolution_nm)
        self.width_nm = float(f"{min(wanted_nm, _MOST_RESOLUTIONS * resolution_nm):.2g}")
        """A hairline is narrower than this, and several times as long."""
        self._shapes, self._found = shapes, OnceCache[_Found]("hairlines", _CELLS_HELD)
        self._cell_nm, self._margin_nm = _CELL_RESOLUTIONS * resolution_nm, 2 * _LENGTH_WIDTHS * self.width_nm
        self.unit_nm, self.extent_nm = shapes.unit_nm, shapes.extent_nm

    def touching(self, window_nm: db.DBox) -> db.Region:
        shapes = self._shapes.touching(window_nm)
        if found := [one for one in self._under(window_nm) if not (one.gaps.is_empty() and one.slivers.is_empty())]:
            return sum((one.gaps for one in found), shapes) - sum((one.slivers for one in found), db.Region())
        return shapes

    def any_within(self, window_nm: db.DBox) -> bool:
        return self._shapes.any_within(window_nm)

    def signature(self, window_nm: db.DBox) -> str:
        return self._shapes.signature(window_nm.enlarged(self._margin_nm))

    def fills(self, window_nm: db.DBox) -> bool:
        return self._shapes.fills(window_nm)

    def hairlines(self, box_nm: db.DBox) -> list[db.DPoint]:
        """The middle of each hairline in a box. A long one may have several."""
        return [at for one in self._under(box_nm) for at in one.middles_nm if _holds(box_nm, at)]

    def _under(self, window_nm: db.DBox) -> Iterator[_Found]:
        box = (window_nm & self.extent_nm) * (1 / self._cell_nm)
        if not self._may_have or box.empty() or self.fills(window_nm):
            return
        across, up = (
            range(math.floor(low), math.ceil(high)) for low, high in ((box.left, box.right), (box.bottom, box.top))
        )
        for x, y in product(across, up):
            if self._shapes.any_within(
                (cell_nm := db.DBox(x, y, x + 1, y + 1) * self._cell_nm).enlarged(self.width_nm)
            ):
                yield self._found.get((x, y), partial(self._look, cell_nm))

    def _look(self, cell_nm: db.DBox) -> _Found:
        width, cell = self.width_nm / self.unit_nm, cell_nm * (1 / self.unit_nm)
        shapes = self._shapes.clipped(cell_nm.enlarged(self._margin_nm)).merged()
        gaps = [pair for pair in narrow_pairs(shapes, width, are_gaps=True) if pair.bbox().touches(cell)]
        filling = db.Region([_patch(pair, width, _OVERLAP_UNITS) for pair in gaps])
        shapes = (shapes + filling).merged() if gaps else shapes
        slivers = [pair for pair in narrow_pairs(shapes, width, are_gaps=False) if pair.bbox().touches(cell)]
        middles_nm = (pair.bbox().center() * self.unit_nm for pair in (*gaps, *slivers))
        taken = db.Region([_patch(pair, width, -_OVERLAP_UNITS) for pair in slivers])
        return _Found(filling, taken, [at for at in middles_nm if _holds(cell_nm, at)])


def narrow_pairs(merged: db.Region, width: float, are_gaps: bool) -> list[db.DEdgePair]:
    """The two sides of each gap, or of each shape, that is under `width` units wide and several times as long."""
    if merged.is_empty():
        return []
    finer = db.ICplxTrans(_FINER) * db.ICplxTrans(db.Trans(-merged.bbox().center().to_v()))
    edges, most = merged.edges().transformed(finer), round(width * _FINER)
    edges.merged_semantics = False
    check = edges.space_check if are_gaps else edges.width_check
    found = check(most, False, db.Metrics.Projection, _WEDGE_DEG, _LENGTH_WIDTHS * most)
    return [pair.transformed(db.CplxTrans(finer.inverted())) for pair in found.each()]


def _patch(pair: db.DEdgePair, width: float, into_shapes: float) -> db.Polygon:
    """The area between two edges. Their ends get rounded, so away from those it reaches a little beyond them."""
    points = []
    for edge in (pair.first, pair.second):  # each has its shape on the right
        ahead = edge.d() / edge.length()
        beyond = db.DVector(ahead.y, -ahead.x) * into_shapes
        points += [edge.p1, edge.p1 + ahead * width + beyond, edge.p2 - ahead * width + beyond, edge.p2]
    return db.Polygon(db.DPolygon(points))


def _holds(box: db.DBox, point: db.DPoint) -> bool:
    return box.left <= point.x < box.right and box.bottom <= point.y < box.top
