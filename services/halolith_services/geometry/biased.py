"""Biasing polygons: moving every edge outwards or inwards by the same distance."""

from __future__ import annotations

import math

import klayout.db as db

from halolith_services.geometry.exposures import Exposures
from halolith_services.geometry.polygons import Polygons, repeated

_STEPS = 50  # the bias is kept to this share of itself, as far as 32-bit coordinates allow
_MITRE = 2  # a vertex moves at most this many times as far as its edges


def biased(shapes: Polygons, outwards_nm: float, period_nm: db.DBox | None = None) -> Polygons:
    """The shapes with every edge moved outwards by `outwards_nm`, or inwards if that is negative.

    `period_nm` is the box that the shapes repeat in, if they do. A shape that runs through a side of that box has no
    edge there to move.
    """
    if shapes.exposures:
        return Exposures([biased(one, outwards_nm, period_nm) for one in shapes.exposures])
    return _Biased(shapes, outwards_nm, period_nm) if outwards_nm else shapes


class _Biased(Polygons):
    def __init__(self, shapes: Polygons, outwards_nm: float, period_nm: db.DBox | None) -> None:
        self._period_nm = period_nm
        self._shapes, self._outwards_nm, self._reach_nm = shapes, outwards_nm, _MITRE * abs(outwards_nm)
        box = self.extent_nm = shapes.extent_nm.enlarged(self._reach_nm, self._reach_nm)
        room = 2**30 * shapes.unit_nm / max(abs(box.left), abs(box.bottom), box.right, box.top)
        self._finer = max(min(math.ceil(_STEPS * shapes.unit_nm / abs(outwards_nm)), int(room), 100), 1)
        self.unit_nm = shapes.unit_nm / self._finer

    def touching(self, window_nm: db.DBox) -> db.Region:
        reach_nm = self._period_nm or window_nm.enlarged(self._reach_nm, self._reach_nm)
        near = self._shapes.touching(reach_nm).merged().transformed(db.ICplxTrans(self._finer))
        bias = round(self._outwards_nm / self.unit_nm)
        if self._period_nm is None:
            return near.sized(bias)
        period = self._period_nm.to_itype(self.unit_nm)
        return repeated(near, period).sized(bias) & db.Region(period)

    def any_within(self, window_nm: db.DBox) -> bool:
        return self._shapes.any_within(window_nm.enlarged(self._reach_nm, self._reach_nm))

    def signature(self, window_nm: db.DBox) -> str:
        return self._shapes.signature(window_nm.enlarged(self._reach_nm, self._reach_nm))
