"""Collecting the hotspots of all tiles, so that one that repeats is listed once."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from halolith.contract.moves import Floats
from halolith.v1 import metrics_pb2 as pb

MAX_PLACES_OF_A_KIND = 1000

_MOST_PATTERNS = 20_000  # of a kind. Beyond that the mildest are forgotten, though they stay in the counts


class Ledger:
    """The hotspots of many tiles, with one entry for each kind and pattern: its worst case, and where it repeats."""

    def __init__(self) -> None:
        self.counts: Counter[pb.HotspotKind.ValueType] = Counter()
        """How many hotspots there are of each kind, counting every copy."""
        self._by_pattern: dict[pb.HotspotKind.ValueType, dict[int, pb.Hotspot]] = defaultdict(dict)

    def add(self, hotspots: Iterable[pb.Hotspot], corners_nm: Floats) -> None:
        """Enter hotspots that were found alike in several tiles.

        `corners_nm` is `[tile, (x, y)]`: the lower left corner of each tile's core, from which hotspots are placed.
        """
        for spot in hotspots:
            self.counts[spot.kind] += len(corners_nm)
            first, known = moved(spot, corners_nm[0]), self._by_pattern[spot.kind]
            entry, others = known.setdefault(spot.pattern, first), corners_nm[1:]
            if _severity(first) > _severity(entry):
                first.count, known[spot.pattern] = entry.count, first
                first.copies.extend([pb.Place(x_nm=entry.x_nm, y_nm=entry.y_nm), *entry.copies])
                entry = first
            elif entry is not first:
                others = corners_nm
            entry.count += len(corners_nm)
            for x_nm, y_nm in others[: max(MAX_PLACES_OF_A_KIND - len(entry.copies), 0)]:
                entry.copies.add(x_nm=round(x_nm + spot.x_nm, 6), y_nm=round(y_nm + spot.y_nm, 6))
        for kind, known in self._by_pattern.items():
            if len(known) > _MOST_PATTERNS:
                self._by_pattern[kind] = {spot.pattern: spot for spot in self._worst(kind, _MOST_PATTERNS // 2)}

    def listed(self, places_of_a_kind: int = MAX_PLACES_OF_A_KIND) -> list[pb.Hotspot]:
        """The entries by kind, the worst first, with at most `places_of_a_kind` places for each kind.

        The entries themselves take those places first, and their copies get any that are left.
        """
        listed = []
        for kind in sorted(self._by_pattern):
            worst = [moved(spot, np.zeros(2)) for spot in self._worst(kind, places_of_a_kind)]
            room = places_of_a_kind - len(worst)
            for spot in worst:
                del spot.copies[room:]
                room -= len(spot.copies)
            listed += worst
        return listed

    def _worst(self, kind: pb.HotspotKind.ValueType, count: int) -> list[pb.Hotspot]:
        return sorted(self._by_pattern[kind].values(), key=_severity, reverse=True)[:count]


def moved(hotspot: pb.Hotspot, by_nm: Floats) -> pb.Hotspot:
    """A copy of a hotspot, moved by `by_nm`, which is (x, y)."""
    copy = pb.Hotspot()
    copy.CopyFrom(hotspot)
    copy.x_nm, copy.y_nm = (by_nm + np.array([hotspot.x_nm, hotspot.y_nm])).round(6)
    return copy


def _severity(spot: pb.Hotspot) -> float:
    return abs(spot.size_nm) if spot.kind == pb.HOTSPOT_KIND_EPE else -spot.size_nm
