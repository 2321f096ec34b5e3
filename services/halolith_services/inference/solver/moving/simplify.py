"""Rids curves of the edges that are too short to move.

A traced picture or a finely drawn curve has edges of a few nm, which light cannot tell apart. Moved by more than their
own length, they turn over and become barbs.
"""

from __future__ import annotations

import numpy as np

from halolith.moves import Edges, Floats
from halolith.outline import Outline

_SHARPEST_TURN = np.radians(105)  # from 120°, a corner's two sides break the mask rules
_FEWEST_VERTICES = 6  # a round takes at most half of a ring's
_ROUNDS = 24  # each takes about a third of what can go


def simplified(outline: Outline, least_nm: float, stray_nm: float) -> Outline:
    """The outline with fewer vertices beside edges under `least_nm`. Manhattan corners all stay.

    A vertex goes only if it lies within `stray_nm` of the line that replaces it, and matters less than its neighbours.
    That is decided by what is near, so windows that overlap keep the same vertices.
    """
    for _ in range(_ROUNDS):
        edges = Edges(outline)
        if np.isinf(rank := _ranks(edges, least_nm, stray_nm)).all():
            break
        rank[np.repeat(outline.ring_sizes <= _FEWEST_VERTICES, outline.ring_sizes)] = np.inf
        outline = outline.only(~((rank < rank[edges.previous]) & (rank <= rank[edges.following])))
    return outline


def _ranks(edges: Edges, least_nm: float, stray_nm: float) -> Floats:
    """For the vertex at each edge's start: the lower, the sooner it goes. It is infinite for one that must stay."""
    before, after = edges.previous, edges.following
    into, out = (edges.end - edges.start)[before], edges.end - edges.start
    chord = into + out
    height_nm = abs((into * chord.conj()).imag) / np.maximum(abs(chord), 1e-9)
    turns = abs(np.angle([chord * edges.direction[before[before]].conj(), edges.direction[after] * chord.conj()]))
    sharper = (turns > np.maximum(abs(edges.turn[[before, after]]), _SHARPEST_TURN)).any(axis=0)

    shorter = np.where(abs(into) < abs(out) - 1e-4, into, out).round(4)
    free = (abs(shorter) < least_nm) & (height_nm < stray_nm) & ~sharper & ~(edges.square & edges.square[before])
    # Along an even curve, all would wait for one another. So only octaves of area count, and then a mere scramble.
    scramble = (shorter.real * 12.9898 + shorter.imag * 78.233) % 1
    return np.where(free, np.floor(np.log2(height_nm * abs(chord) + 0.01)) + scramble, np.inf)
