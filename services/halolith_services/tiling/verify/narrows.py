"""Finding the narrow places of a print, which are reported as pinches and near-shorts.

Shrinking a shape changes its topology in two ways: it parts at a neck, or it vanishes. Growing it does the same to its
gaps. So the necks and the small islands of the print's contours are all that needs finding, and no print is resized.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from halolith.contract.moves import Floats, Indices, Points
from halolith_services.compiled.pieces import chains
from halolith_services.compiled.segments import close_pairs, facing_pairs
from halolith_services.tiling.verify.prints import CornerPrint

_MOST_CIRCLES = 200  # that are tried in one island


@dataclass(frozen=True)
class Narrow:
    """A narrow place of a printed shape or of a gap, and how far it is across."""

    places_nm: Points
    """The narrowest place, and then perhaps the rest of the narrow stretch, from there outwards."""
    across_nm: Floats
    """At each of those."""
    prints: bool
    """True if a printed shape is narrow, and False if a gap is."""
    is_island: bool
    """True if the whole shape or gap is narrow, and False if only a neck of it is."""


def find_narrows(printed: CornerPrint, width_nm: float, space_nm: float, whole: bool = False) -> Iterator[Narrow]:
    """The necks and islands of the print that are under `width_nm` across, and those of its gaps under `space_nm`.

    Each has its narrowest place alone, unless it is wanted `whole`.
    """
    if (reach_nm := max(width_nm, space_nm)) <= 0:
        return
    contours = _Contours(printed)
    for one in (*contours.necks(width_nm, space_nm, whole), *contours.islands(reach_nm)):
        if one.across_nm[0] < (width_nm if one.prints else space_nm):
            yield one


class _Contours:
    """The printed edges, as points under a pixel apart, with the print on their left. The image's rim is no edge."""

    def __init__(self, printed: CornerPrint) -> None:
        contours = printed.contours
        sizes = contours.ring_sizes
        self._line = np.repeat(np.arange(len(sizes)), sizes)
        self._closed = np.bincount(self._line[contours.on_rim], minlength=len(sizes)) == 0
        self._pixel_nm, self._on_rim = printed.pixel_nm, contours.on_rim
        self._place: Points = (
            printed.corner_nm + (contours.points.view(complex).ravel() + (0.5 + 0.5j)) * printed.pixel_nm
        )
        own = np.arange(len(self._line))
        before, after = own - 1, own + 1
        before[np.cumsum(sizes) - sizes] += sizes
        after[np.cumsum(sizes) - 1] -= sizes
        self._beside: list[Indices] = [np.where(self._on_rim[one], own, one) for one in (before, own, after)]
        ahead = self._place[self._beside[2]] - self._place[self._beside[0]]
        self._inwards: Points = ahead * (~self._on_rim / np.maximum(abs(ahead), 1e-12)) * 1j

    def necks(self, width_nm: float, space_nm: float, whole: bool) -> Iterator[Narrow]:
        """The necks: pairs of points that face each other closely, and are nearer than their neighbours."""
        place, inwards = self._place, self._inwards
        one, other = np.sort(facing_pairs(place, np.zeros_like(place), inwards, max(width_nm, space_nm), 0.0), axis=0)
        middles, across = (place[one] + place[other]) / 2, abs(place[other] - place[one])
        prints = ((place[other] - place[one]) * (inwards[one] - inwards[other]).conj()).real > 0
        necks = narrow = np.flatnonzero(across < np.where(prints, width_nm, space_nm))
        for ones, others in product(self._beside, repeat=2):
            necks = necks[across[necks] <= abs(place[ones[one[necks]]] - place[others[other[necks]]])]
        if not (whole and len(necks)):
            yield from (Narrow(middles[[at]], across[[at]], bool(prints[at]), False) for at in necks)
            return
        # Each point keeps the narrowest of its pairs, and those whose middles lie close together are one stretch.
        narrow = narrow[np.argsort(across[narrow], kind="stable")]
        narrow = np.union1d(necks, narrow[np.unique(one[narrow], return_index=True)[1]])
        first, second = close_pairs(middles[narrow], 2 * self._pixel_nm)
        alike = prints[narrow[first]] == prints[narrow[second]]
        stretch = chains(len(narrow), first[alike], second[alike])
        for at in necks:
            own = narrow[stretch == stretch[np.searchsorted(narrow, at)]]
            own = own[np.argsort(abs(middles[own] - middles[at]), kind="stable")]
            yield Narrow(middles[own], across[own], bool(prints[at]), False)

    def islands(self, reach_nm: float) -> Iterator[Narrow]:
        """The closed contours that may be under `reach_nm` across, each measured by the largest circle inside it."""
        step = self._place[self._beside[2]] - self._place
        areas = np.bincount(self._line, self._place.real * step.imag + step.real * step.imag / 2, len(self._closed))
        # A shape's area over its perimeter is at most the radius of that circle.
        small = 2 * abs(areas) < reach_nm * np.bincount(self._line, abs(step), len(self._closed))
        for line in np.flatnonzero(small & self._closed):
            own = slice(*np.searchsorted(self._line, [line, line + 1]))
            tried = slice(None, None, 1 + (own.stop - own.start) // _MOST_CIRCLES)
            touching, inwards = self._place[own][tried], self._inwards[own][tried] * np.sign(areas[line])
            # The circle that touches the line at one point, and passes through another.
            to = self._place[own] - touching[:, None]
            depth = (to * inwards[:, None].conj()).real * (abs(to) > self._pixel_nm)
            across = np.divide(abs(to) ** 2, depth, out=np.full(to.shape, np.inf), where=depth > 0).min(axis=1)
            best = (across := np.nan_to_num(across, posinf=0)).argmax()
            centres = np.roll(touching + inwards * across / 2, -best)
            yield Narrow(centres, np.full(len(centres), across[best]), bool(areas[line] > 0), True)
