"""Ridding curves of the edges that are too short to move.

A traced picture or a finely drawn curve has edges of a few nm, which light cannot tell apart. Moved by more than their
own length, they turn over and become barbs.
"""

from __future__ import annotations

import numpy as np

from halolith.contract.moves import CORNER_TURN, Edges, Floats, Points
from halolith.contract.outline import Outline

_SHARPEST_TURN = np.radians(105)  # from 120°, a vertex's two sides break the mask rules
_LONGEST = 2  # in least lengths: a longer fragment could not follow the correction
_FEWEST_VERTICES = 6  # a round takes at most half of a ring's
_ROUNDS = 24  # each takes about a third of what can go


def simplified(outline: Outline, least_nm: float, stray_nm: float) -> Outline:
    """The outline with fewer vertices beside edges under `least_nm`. A vertex between two Manhattan edges stays.

    A vertex goes only if it lies within `stray_nm` of the line that replaces it, and matters less than its neighbours.
    That is decided by what is near, so windows that overlap keep the same vertices.
    """
    for _ in range(_ROUNDS):
        edges = Edges(outline)
        rank = _ranks(edges, least_nm, stray_nm)
        rank[np.repeat(outline.ring_sizes <= _FEWEST_VERTICES, outline.ring_sizes)] = np.inf
        if np.isinf(rank).all():
            break
        outline = outline.only(~((rank < rank[edges.previous]) & (rank <= rank[edges.following])))
    return outline


def _ranks(edges: Edges, least_nm: float, stray_nm: float) -> Floats:
    """A rank for the vertex at each edge's start: the lower, the sooner it goes. One that must stay has infinity."""
    before, after = edges.previous, edges.following
    into, out = (edges.end - edges.start)[before], edges.end - edges.start
    chord = into + out
    height_nm = abs((into * chord.conj()).imag) / np.maximum(abs(chord), 1e-9)
    shorter = np.where(abs(into) < abs(out) - 1e-4, into, out).round(4)
    free = (abs(shorter) < least_nm) & (height_nm < stray_nm) & ~(edges.square & edges.square[before])
    free &= (abs(chord) < _LONGEST * least_nm) | (abs(shorter) < stray_nm)
    for replaced, onwards in ((before, before), (np.arange(len(edges)), after)):
        beside, beyond = onwards[replaced], onwards[onwards[replaced]]
        was, will_be = (_between(one, edges.direction[beside]) for one in (edges.direction[replaced], chord))
        free &= will_be <= np.maximum(was, np.where(was > CORNER_TURN, _SHARPEST_TURN, CORNER_TURN))
        # Two edges can also face each other across a short one.
        was, will_be = (_between(one, edges.direction[beyond]) for one in (edges.direction[replaced], chord))
        free &= (will_be <= np.maximum(was, _SHARPEST_TURN)) | (edges.length[beside] >= least_nm)
    # Along an even curve, all would wait for one another. So only octaves of area count, and then a mere scramble.
    scramble = (shorter.real * 12.9898 + shorter.imag * 78.233) % 1
    return np.where(free, np.floor(np.log2(height_nm * abs(chord) + 0.01)) + scramble, np.inf)


def _between(one: Points, other: Points) -> Floats:
    return abs(np.angle(one * other.conj()))
