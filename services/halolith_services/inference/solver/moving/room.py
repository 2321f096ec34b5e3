"""How far each fragment may move and still keep the mask rules, whatever the others do.

Two fragments that face each other get half each of what lies between them beyond the rule. That depends on the shapes
alone, so the rules also hold between fragments that different tiles have moved.
"""

from __future__ import annotations

import math

import numpy as np

from halolith.contract.moves import Edges, Floats, Indices
from halolith_services.compiled.segments import facing_pairs
from halolith_services.inference.solver.moving.fragments import Sizes
from halolith_services.process.node import MaskRules

FACING = -math.cos(math.radians(66))  # the checker's 60°, and a little in hand
_AT_ONCE = 1 << 15


def room(edges: Edges, rules: MaskRules, sizes: Sizes, farthest_nm: float, grid_nm: float) -> Floats:
    """How far each fragment may move, in nm, as `[(inwards, outwards), fragment]`.

    Where it is negative, the fragment must move the other way.
    """
    found = np.full((2, len(edges)), farthest_nm)
    reach_nm = 2 * farthest_nm + sizes.least_nm + min(edges.length.max(initial=0), 3 * sizes.corner_nm)
    pairs = facing_pairs(edges.middle, np.zeros_like(edges.middle), edges.normal, reach_nm, FACING)
    for one, other in (some for way in (1, -1) for some in np.array_split(pairs[::way], 1 + pairs.size // _AT_ONCE, 1)):
        for side, rule_nm in enumerate((rules.safe_width_nm, rules.min_space_nm)):
            _share_gaps(found[side], edges, one, other, 2 * side - 1, rule_nm, farthest_nm, grid_nm)
    for at_end in (False, True):
        _keep_lengths(found, edges, at_end, sizes.least_nm)
    return found


def _share_gaps(
    found: Floats,
    edges: Edges,
    one: Indices,
    other: Indices,
    side: int,
    rule_nm: float,
    farthest_nm: float,
    grid_nm: float,
) -> None:
    """Lower `found`, in place, so that each fragment of `one` takes only its half of the room towards `other`.

    `side` is 1 for the space outside the fragments, and −1 for the width inside.
    """
    # The other's ends, along this one and across it. Facing edges run opposite ways.
    far, near = ((end[other] - edges.start[one]) * edges.direction[one].conj() for end in (edges.start, edges.end))
    across = np.minimum(side * near.imag, side * far.imag)
    past_end = near.real - edges.length[one] > -far.real
    apart = np.maximum(near.real - edges.length[one], -far.real)

    # A fragment that ends at a vertex grows as its neighbour moves. Two vertices need only be apart along one axis.
    turns = [side * edges.turn[np.where(past_end, edges.following[which], which)] for which in (one, other)]
    growth = sum(farthest_nm * (abs(turn) > math.pi / 7) for turn in turns)
    diagonal = (np.maximum(*turns) < -math.pi / 3) & (np.minimum(apart, across) > -1e-6)
    crosswise = diagonal & (apart > across + 1e-6) & (apart >= rule_nm)
    bound = ((across > 1e-6) | diagonal) & (apart - growth < rule_nm) & ~crosswise

    rounding_nm = 2 * grid_nm * ~(edges.square[one] & edges.square[other])
    half = (across - max(rule_nm, grid_nm) - rounding_nm) / 2
    # Two vertices that are drawn too close, or touching, part along the line between them.
    between = np.where(np.hypot(apart, across) > 1e-6, apart + 1j * across, 1e-6 + 1e-6j)
    parting = np.minimum(across - rule_nm * between.imag / abs(between), 0) / 2
    np.minimum.at(found, one[bound], np.maximum(half, np.where(diagonal, parting, np.where(apart > 0, 0, half)))[bound])


def _keep_lengths(found: Floats, edges: Edges, at_end: bool, least_nm: float) -> None:
    """Lower `found`, in place, so that no fragment shortens the one round a vertex by more than that can spare."""
    own = np.arange(len(edges))
    beside, opposite = (edges.following, edges.previous) if at_end else (edges.previous, edges.following)
    here = edges.following if at_end else own
    at_start, at_stop = edges.at_corner, edges.at_corner[edges.following]
    cornered, twice = edges.at_corner[here] & edges.square & edges.square[beside], at_start & at_stop
    step = twice & (edges.turn * edges.turn[edges.following] < 0)
    # A lone step between two long fragments may turn over, like any jog. One of a stair may only shrink away.
    long = ~step & (edges.length >= least_nm)
    free = step & long[beside] & long[opposite]
    spare = np.where(step, edges.length, edges.length - least_nm).clip(0) / (1 + twice)
    shortening = (edges.turn[here] > 0).astype(int)  # inwards at a convex vertex, and outwards at a concave one
    np.minimum.at(found, (shortening[cornered & ~free], beside[cornered & ~free]), spare[cornered & ~free])

    # Behind a serif, the next fragments along its two sides must leave it a neck.
    neck = (edges.length - spare * (twice & ~step) - least_nm / math.sqrt(2)).clip(0)[beside]
    serif = cornered & ~step[beside] & (~twice | free[opposite])
    behind = np.where(twice, opposite[opposite], opposite)
    np.minimum.at(found, (shortening[serif], behind[serif]), neck[serif])
