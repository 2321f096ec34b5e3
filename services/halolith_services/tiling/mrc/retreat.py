"""Taking back a part of the moves that break a mask rule.

A model holds each fragment to the room that it has. But slanted edges also turn as their neighbours move,
and now and then come to face each other. With no move at all there is no such violation, so retreating
towards the start ends it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from halolith.contract.moves import Edges, Floats, Points
from halolith_services.geometry.rule_check import Violation
from halolith_services.geometry.types import Region

_KEPT = 0.8  # the share of its move that the nearest fragment keeps in the first round. Each round takes more
_ROUNDS = 10  # after which under a thousandth is left
_SHORT_ROUNDS = 3
_SIGMA_RULES = 0.75  # how far along the outline a retreat fades, so that it leaves no kink

Traced = tuple[Region, list[Violation]]


def retreated(fragments: Edges, offsets_nm: Floats, grid_nm: float, traced: Callable[[Floats], Traced]) -> Traced:
    """The polygons and violations that `traced` gives for the offsets, once those have retreated where they must.

    Beside what is drawn against the rules, a full retreat would give up the correction for nothing. So there a short
    one is tried, and is kept only if it leaves fewer violations.
    """
    region, found = traced(offsets_nm)
    drawn = np.array([_middle_nm(one, grid_nm) for one in traced(0 * offsets_nm)[1]] if found else [], complex)
    farthest_nm = abs(offsets_nm).max(initial=0)

    def is_own(broken: Violation) -> bool:
        return bool((abs(drawn - _middle_nm(broken, grid_nm)) > broken.rule_nm + 2 * farthest_nm).all())

    for severity in range(1, _ROUNDS + 1):
        if not (own := list(filter(is_own, found))):
            break
        offsets_nm = _taken_back(fragments, offsets_nm, own, grid_nm, _KEPT**severity)
        region, found = traced(offsets_nm)
    for severity in range(1, _SHORT_ROUNDS + 1) if found else ():
        tried = traced(_taken_back(fragments, offsets_nm, found, grid_nm, _KEPT**severity))
        if len(tried[1]) < len(found):
            return tried
    return region, found


def _taken_back(fragments: Edges, offsets_nm: Floats, found: list[Violation], grid_nm: float, kept: float) -> Floats:
    """The offsets, of which those nearest to each violation keep only a share."""
    nearness = np.zeros(len(offsets_nm))
    for broken in found:
        apart_nm = _distance_nm(fragments, offsets_nm, _middle_nm(broken, grid_nm))
        sigmas = (apart_nm - apart_nm.min(initial=np.inf)) / (_SIGMA_RULES * broken.rule_nm)
        nearness = np.maximum(nearness, np.exp(-(sigmas**2) / 2))
    return offsets_nm * (1 - (1 - kept) * nearness)


def _middle_nm(broken: Violation, grid_nm: float) -> complex:
    return complex(broken.centre.x, broken.centre.y) * grid_nm


def _distance_nm(fragments: Edges, offsets_nm: Floats, place_nm: complex) -> Floats:
    """From a place to each fragment, about where it has moved to."""
    local: Points = (place_nm - fragments.start) * fragments.direction.conj() - 1j * offsets_nm
    return abs(local - local.real.clip(0, fragments.length))
