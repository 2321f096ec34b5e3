"""Telling when two faults are copies of one another, by comparing the shapes round them."""

from __future__ import annotations

import numpy as np

from halolith.contract.moves import Edges, Points
from halolith.contract.outline import Outline
from halolith_services.compiled.segments import least_digest

# In λ/NA.
_CONTEXT = 1.5  # the half side of the square that is compared
_ANCHOR_REACH = 2.2  # takes in the corners of that square
_ANCHOR_SLACK = 0.1  # how far apart two copies of a fault may be found, from their shapes

_MOST_ANCHORS = 8
_STEPS_PER_NM = 100


class Patterns:
    """The edges of an outline, ready to give a digest of the pattern round any place."""

    def __init__(self, outline: Outline, resolution_nm: float, symmetries: int = 8) -> None:
        """`symmetries` is as the node's `mask_symmetries`."""
        edges, self._resolution_nm, self._symmetries = Edges(outline), resolution_nm, symmetries
        self._ends = np.array([edges.start, edges.end])
        parts = np.array([self._ends.real, self._ends.imag])
        self._low, self._high = parts.min(axis=1), parts.max(axis=1)

    def at(self, place_nm: complex) -> int:
        """A 32-bit digest of the shapes round a place, which is the same when they are moved, and under the symmetries.

        A fault's place depends on the pixels, so the shapes are taken round the vertex nearest to it, or failing that
        round the nearest point of an edge. Where several are about as near, the least digest counts.
        """
        reach_nm, slack_nm = _ANCHOR_REACH * self._resolution_nm, _ANCHOR_SLACK * self._resolution_nm
        seen_nm = reach_nm + _CONTEXT * self._resolution_nm
        near = np.flatnonzero((self._low[0] < place_nm.real + seen_nm) & (self._high[0] > place_nm.real - seen_nm))
        ends = self._ends[
            :, near[(self._low[1, near] < place_nm.imag + seen_nm) & (self._high[1, near] > place_nm.imag - seen_nm)]
        ]
        start, along = ends[0], ends[1] - ends[0]
        for anchors in (start, start + along * ((place_nm - start) / along).real.clip(0, 1)):
            if (nearest_nm := abs(anchors - place_nm).min(initial=np.inf)) < reach_nm:
                chosen = anchors[np.argsort(abs(anchors - place_nm))[:_MOST_ANCHORS]]
                return self._digest(ends - chosen[abs(chosen - place_nm) <= nearest_nm + slack_nm, None, None])
        return 0

    def _digest(self, ends: Points) -> int:
        """The least digest over the anchors and the symmetries, of edges `[anchor, (start, end), edge]`."""
        return least_digest(np.ascontiguousarray(ends), _CONTEXT * self._resolution_nm, _STEPS_PER_NM, self._symmetries)
