"""Sites: the points on a drawing's outline where edge placement error is measured, by solver and check alike.

A *corner of a shape* is a turn of the outline by more than 30°, and a *run* goes from one such turn to the next,
straight or curved. A distance along a ring of the outline is called an *arc*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Edges, Floats, Indices, Points, counting
from halolith.contract.outline import Outline

ROUNDING_RESOLUTIONS = 0.28
"""How much of each end of a run has no site, in λ/NA. Light cannot print a shape's corner more sharply."""

_CORNER_TURN = math.radians(30) + 1e-9
_LARGER_CORNER_TURN = math.radians(60)


@dataclass(frozen=True)
class Sites:
    """Sites as arrays with one entry each, in the outline's coordinates (nm, x + iy), in order round each ring."""

    place: Points
    normal: Points
    """The unit vector out of the shape. On a short run it is square to the outline as light sees it, rounded off."""
    length_nm: Floats
    """How much edge each site stands for."""
    on_short_run: NDArray[np.bool_]
    """Whether the site is on a short run, where the print may pass at any slant.

    Elsewhere the print runs along the drawn edge.
    """
    ring: Indices

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, chosen: NDArray[np.bool_] | Indices) -> Sites:
        return Sites(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def moved(self, by_nm: complex) -> Sites:
        """The same sites, shifted by `by_nm` (x + iy)."""
        return Sites((self.place + by_nm).round(6), self.normal, self.length_nm, self.on_short_run, self.ring)


def place_sites(outline: Outline, resolution_nm: float, step_nm: float, size_nm: complex, even_nm: float = 0) -> Sites:
    """The sites of an outline, about `step_nm` apart, in a window that reaches from the origin to `size_nm`.

    A long run has a site near each end. Between those, one that is no longer than `even_nm` is divided evenly. Any
    other may have been cut off by the window, so its sites lie where it crosses a lattice, which windows can share.
    A short run has one site, at its middle. A tiny one has none if it is only a part of a shape's larger corner.
    """
    rounding_nm, rings = ROUNDING_RESOLUTIONS * resolution_nm, _Rings(outline)
    first, length = rings.runs()
    ring, start, free = rings.ring[first], rings.arc[first], (length - 2 * rounding_nm).round(6)
    cornered = rings.at_corner[first]

    short = np.flatnonzero(cornered & (free <= 0))
    middles = start[short] + length[short] / 2
    before, middle, after = (rings.at(ring[short], middles + way * rounding_nm)[0] for way in (-1, 0, 1))
    in_corner = abs(np.angle((after - middle) * (middle - before).conj())) > _LARGER_CORNER_TURN
    kept = ~(in_corner & (length[short] < rounding_nm / 2))
    short, middles, chords = short[kept], middles[kept], (after - before)[kept]

    long = np.flatnonzero(cornered & (free > 0))
    even = cornered & (length <= even_nm)
    parts = np.where(even[long], np.ceil(free[long] / step_nm), 1).astype(np.int64)
    which, index = counting(parts + 1)
    spaced = start[long[which]] + rounding_nm + (free[long] / parts)[which] * index

    edge, crossings, spacing_nm = rings.lattice_crossings(step_nm, size_nm)
    run = rings.run_of(first, edge)
    into = (crossings - start[run]) % rings.perimeter[ring[run]]
    clear = np.minimum(into, length[run] - into) > rounding_nm + step_nm / 4
    crossed = ~cornered[run] | (clear & ~even[run])

    owner = ring[np.concatenate([short, long[which], run[crossed]])]
    arcs = np.concatenate([middles, spaced, crossings[crossed]]) % rings.perimeter[owner]
    lengths_nm = [np.full(len(short), 2 * step_nm), np.full(len(spaced), step_nm), spacing_nm[crossed]]
    place, direction = rings.at(owner, arcs)
    # Round a speck, the two ends of a chord have passed each other.
    along = np.flatnonzero((chords * direction[: len(short)].conj()).real > 1e-6)
    direction[along] = chords[along] / abs(chords[along])
    sites = Sites(place, 1j * direction, np.concatenate(lengths_nm), np.arange(len(arcs)) < len(short), owner)
    order = np.lexsort((arcs, owner))
    sites, share_nm = sites[order], _shares(arcs[order], owner[order], rings.perimeter)
    np.minimum(sites.length_nm, share_nm, out=sites.length_nm, where=sites.on_short_run)  # as on a fine staircase
    place = sites.place
    inside = np.min([place.real, place.imag, (size_nm - place).real, (size_nm - place).imag], axis=0) >= -1e-6
    return sites[inside]


def _shares(arcs: Floats, ring: Indices, perimeter: Floats) -> Floats:
    """The length of outline, in nm, that each site stands for: half the way from the site before to the one after.

    The sites must be in their order round each ring.
    """
    first, last = np.searchsorted(ring, ring), np.searchsorted(ring, ring, "right") - 1
    own = np.arange(len(arcs))
    before = np.where(own == first, arcs[last] - perimeter[ring], np.roll(arcs, 1))
    after = np.where(own == last, arcs[first] + perimeter[ring], np.roll(arcs, -1))
    return (after - before) / 2


class _Rings:
    """An outline's edges, with the arc at which each begins."""

    def __init__(self, outline: Outline) -> None:
        outline = outline.only(Edges(outline).length > 0)
        self._edges, self.ring = Edges(outline), counting(outline.ring_sizes)[0]
        self._first = np.cumsum(outline.ring_sizes) - outline.ring_sizes
        self._travelled = np.cumsum(self._edges.length) - self._edges.length
        self.arc = self._travelled - self._travelled[self._first][self.ring]
        self.perimeter: Floats = np.bincount(self.ring, self._edges.length).astype(float)
        self.at_corner = abs(self._edges.turn) > _CORNER_TURN

    def runs(self) -> tuple[Indices, Floats]:
        """The first edge of each run, and the run's length in nm. A ring with no sharp turn is one run."""
        begins = self.at_corner.copy()
        begins[self._first[np.bincount(self.ring, self.at_corner) == 0]] = True
        first = np.flatnonzero(begins)
        lengths = np.bincount(self.run_of(first, np.arange(len(begins))), self._edges.length)
        return first, lengths.astype(float).round(6)

    def run_of(self, first: Indices, edge: Indices) -> Indices:
        """The index of the run that holds each edge. Edges before a ring's first sharp turn belong to its last run."""
        run = np.searchsorted(first, edge, "right") - 1
        last = np.searchsorted(self.ring[first], self.ring[edge], "right") - 1
        return np.where((run >= 0) & (self.ring[first[run]] == self.ring[edge]), run, last)

    def at(self, ring: Indices, arc: Floats) -> tuple[Points, Points]:
        """The point at each arc of a ring, and the outline's direction there."""
        travelled = self._travelled[self._first[ring]] + arc % self.perimeter[ring]
        edge = np.searchsorted(self._travelled, travelled, "right") - 1
        edge -= self.ring[edge] != ring  # the very end of a ring may round to the start of the next
        direction = self._edges.direction[edge]
        return self._edges.start[edge] + direction * (travelled - self._travelled[edge]), direction

    def lattice_crossings(self, step_nm: float, size_nm: complex) -> tuple[Indices, Floats, Floats]:
        """Where the edges cross a square lattice: for each crossing, its edge, its arc and the distance to the next.

        Each edge is crossed only with the lines, horizontal or vertical, that lie most across it.
        """
        edges = self._edges
        level = abs(edges.direction.real) >= abs(edges.direction.imag)
        start, end, slope, size = (
            np.where(level, one.real, one.imag) for one in (edges.start, edges.end, edges.direction, size_nm)
        )
        first, stop = (
            np.ceil((bound(start, end).clip(0, size) / step_nm - 0.5).round(6)).astype(np.int64)
            for bound in (np.minimum, np.maximum)
        )
        edge, index = counting(stop - first)
        along = ((first[edge] + index + 0.5) * step_nm - start[edge]) / slope[edge]
        return edge, self.arc[edge] + along, step_nm / np.abs(slope[edge]).astype(float)
