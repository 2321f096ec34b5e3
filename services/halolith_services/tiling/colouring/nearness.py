"""Which polygons lie near one another, how near, and along how much of their edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from halolith.contract.moves import Floats, Indices, Points, counting
from halolith.errors import require
from halolith_services.compiled.segments import facing_pairs
from halolith_services.geometry.rings import Rings, nearest_points
from halolith_services.geometry.types import Polygon

_FELT = 2.5  # times the least space: how far one shape crowds another
_MOST_SEGMENTS = 12_000_000
_PAIRS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Nearness:
    """The pairs of polygons that crowd each other. Lengths are in the polygons' units."""

    pairs: Indices
    """As `[(lower index, higher), pair]`, in order."""
    distance: Floats
    """The least, by Euclid."""
    place: Points
    """The middle of the gap, where it is least."""
    crowding: Floats
    """The product of the lengths that face each other, weighted steeply by how near they are."""
    too_near: np.ndarray
    """Whether they are nearer than the least space."""

    @classmethod
    def of(cls, polygons: Sequence[Polygon], least: float) -> Nearness:
        """Those among some polygons, given the `least` space within a colour."""
        rings, reach = Rings(polygons), _FELT * least
        start, end = rings.edges()
        counts = np.ceil(abs(end - start) / reach).astype(np.int64)
        require(
            counts.sum() <= _MOST_SEGMENTS,
            "layout.region",
            "this layer has too much edge to be coloured at once: colour a region or a cell at a time",
        )
        edge, index = counting(counts)
        along = (end - start)[edge] / counts[edge]
        start, owner = start[edge] + index * along, rings.polygon.repeat(rings.sizes)[edge]
        # Where two shapes come nearest, some two of their edges face each other.
        found = facing_pairs(start + along / 2, np.zeros_like(along), 1j * along / abs(along), 2 * reach, -1e-9)
        found, parts = found[:, owner[found[0]] != owner[found[1]]], []
        for some in np.array_split(found, found.shape[1] // _PAIRS_AT_ONCE + 1, axis=1):
            here, there = nearest_points(start[some], along[some])
            felt = abs(there - here) < reach
            some, here, there = some[:, felt], here[felt], there[felt]
            distance: Floats = abs(there - here).astype(float)
            low, high = np.sort(owner[some], axis=0)
            crowding = abs(along[some]).prod(axis=0) / least**2 * (1 - distance / reach) ** 4
            parts.append(_by_pair(low * len(polygons) + high, distance, (here + there) / 2, crowding))
        keys, distance, place, crowding = _by_pair(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(np.array(np.divmod(keys, len(polygons))), distance, place, crowding, distance < least - 1e-4)


def _by_pair(
    keys: Indices, distance: Floats, place: Points, crowding: Floats
) -> tuple[Indices, Floats, Points, Floats]:
    order = np.lexsort((distance, keys))
    distinct, first = np.unique(keys[order], return_index=True)
    summed = np.bincount(distinct.searchsorted(keys), crowding, len(distinct)).astype(float)
    return distinct, distance[order[first]], place[order[first]], summed
