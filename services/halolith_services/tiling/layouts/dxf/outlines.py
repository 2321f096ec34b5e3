"""From lines to outlines."""

from __future__ import annotations

import cmath
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from halolith.contract.moves import Points

_Way = tuple[int, bool]
"""A line's index, and whether it is followed backwards."""


def closed_rings(lines: Sequence[Points], gap: float) -> tuple[list[Points], list[Points]]:
    """The rings that some lines make, where ends within `gap` meet, and the lines that are part of none.

    Where more than two ends meet, each area that the lines bound is a ring.
    """
    rings = [one for one in lines if len(one) > 3 and abs(one[0] - one[-1]) <= gap]
    joints, pieces = _Joints(gap), dict[object, Points]()
    for line in (one for one in lines if len(one) > 1 and (len(one) <= 3 or abs(one[0] - one[-1]) > gap)):
        first, last = joints.at(line[0]), joints.at(line[-1])
        if first != last:  # of lines that are drawn twice, one is kept
            pieces[frozenset((first, last)), joints.at(line.mean(), apart=True)] = np.array([first, *line[1:-1], last])
    joined = list(pieces.values())
    loose = {index for face in _faces(joined) for index, _ in set(face) & {(one, not way) for one, way in face}}
    kept = [one for index, one in enumerate(joined) if index not in loose]
    faces = (np.concatenate([kept[index][:: -1 if back else 1] for index, back in face]) for face in _faces(kept))
    return rings + [one for one in faces if _area(one) > 0], [joined[index] for index in sorted(loose)]


class _Joints:
    """Gives points that lie within a gap of each other one and the same place."""

    def __init__(self, gap: float) -> None:
        self._gap, self._squares = gap, dict[tuple[int, int, bool], complex]()

    def at(self, point: complex, apart: bool = False) -> complex:
        """The first point that came near this one. Those that are `apart` meet only each other."""
        x, y = int(point.real // self._gap), int(point.imag // self._gap)
        near = (self._squares.get((*one, apart)) for one in product((x, x - 1, x + 1), (y, y - 1, y + 1)))
        found = next((one for one in near if one is not None and abs(one - point) <= self._gap), None)
        return self._squares.setdefault((x, y, apart), complex(point)) if found is None else found


def _faces(lines: Sequence[Points]) -> Iterator[list[_Way]]:
    """The way round each area that the lines bound, with that area on its left. The outside is one too."""
    leaving = defaultdict[complex, list[tuple[float, _Way]]](list)
    for index, line in enumerate(lines):
        leaving[line[0]].append((cmath.phase(line[1] - line[0]), (index, False)))
        leaving[line[-1]].append((cmath.phase(line[-2] - line[-1]), (index, True)))
    following = {}
    for ways in map(sorted, leaving.values()):
        for (_, (index, back)), (_, clockwise) in zip(ways, ways[-1:] + ways, strict=False):
            following[index, not back] = clockwise
    while following:
        face = list(following.popitem())
        while face[-1] != face[0]:
            face.append(following.pop(face[-1]))
        yield face[1:]


def _area(ring: Points) -> float:
    return float(((ring - ring[0]).conj() * np.roll(ring - ring[0], -1)).imag.sum() / 2)
