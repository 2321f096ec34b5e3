"""Finding the narrow places of a print, which are reported as pinches and near-shorts.

Shrinking a shape changes its topology in two ways: it parts at a neck, or it vanishes. Growing it does the same to its
gaps. So the necks and the small islands of the print's contours are all that needs finding, and no print is resized.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from halolith.moves import Indices, Points
from halolith_services.compiled.contours import Contours
from halolith_services.compiled.segments import facing_pairs
from halolith_services.tiling.verify.prints import Print

_MOST_CIRCLES = 200  # that are tried in one island


@dataclass(frozen=True)
class Narrow:
    """A narrow place of a printed shape or of a gap, and how far it is across."""

    place_nm: complex
    across_nm: float
    prints: bool
    """True if a printed shape is narrow, and False if a gap is."""
    is_island: bool
    """True if the whole shape or gap is narrow, and False if only a neck of it is."""


def find_narrows(printed: Print, width_nm: float, space_nm: float) -> Iterator[Narrow]:
    """The necks and islands of the print that are under `width_nm` across, and those of its gaps under `space_nm`."""
    if (reach_nm := max(width_nm, space_nm)) <= 0:
        return
    contours = _Contours(printed)
    for one in (*contours.necks(reach_nm), *contours.islands(reach_nm)):
        if one.across_nm < (width_nm if one.prints else space_nm):
            yield one


class _Contours:
    """The printed edges, as points under a pixel apart, with the print on their left. The image's rim is no edge."""

    def __init__(self, printed: Print) -> None:
        contours = Contours.of(printed.values, printed.level, printed.bits)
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

    def necks(self, reach_nm: float) -> Iterator[Narrow]:
        """The necks: pairs of points within `reach_nm` that face each other, and are nearer than their neighbours."""
        place, inwards = self._place, self._inwards
        one, other = np.sort(facing_pairs(place, np.zeros_like(place), inwards, reach_nm, 0.0), axis=0)
        for ones, others in product(self._beside, repeat=2):
            nearest = abs(place[one] - place[other]) <= abs(place[ones[one]] - place[others[other]])
            one, other = one[nearest], other[nearest]
        for start, end, way in zip(place[one], place[other], inwards[one] - inwards[other], strict=True):
            yield Narrow((start + end) / 2, abs(end - start), bool(((end - start) * way.conj()).real > 0), False)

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
            yield Narrow(touching[best] + inwards[best] * across[best] / 2, across[best], bool(areas[line] > 0), True)
