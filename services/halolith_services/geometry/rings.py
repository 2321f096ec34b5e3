"""KLayout's polygons as arrays, and back. Its binary form is many times faster than asking for each point."""

from __future__ import annotations

from collections.abc import Iterable

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Indices, Points

_VERSION = b"\x01\x00"  # then the number of rings, and each one's size and points, as 64-bit integers


class Rings:
    """The hulls and holes of some polygons, end to end, in database units."""

    def __init__(self, polygons: Iterable[db.Polygon]) -> None:
        encoded = list(map(db.Polygon.to_bytes, polygons))  # that of a subclass would add its properties
        if encoded and not encoded[0].startswith(_VERSION):
            raise RuntimeError("this release of KLayout encodes its polygons in a new way")
        numbers = np.frombuffer(b"".join(one[len(_VERSION) :] for one in encoded), "<i8")
        is_point, heads, owners, at = np.ones(len(numbers), bool), [], [], 0
        for index in range(len(encoded)):
            is_point[at], count, at = False, numbers.item(at), at + 1
            for _ in range(count):
                heads.append(at)
                owners.append(index)
                at += 1 + 2 * numbers.item(at)
        is_point[heads] = False
        self.vertices: NDArray[np.int64] = numbers[is_point].reshape(-1, 2)
        self.sizes: Indices = numbers[heads]
        self.polygon: Indices = np.array(owners, np.int64)
        """The index of each ring's polygon."""

    def edges(self) -> tuple[Points, Points]:
        """The start and the end of each edge, as x + iy. The inside is on its right."""
        start, following = self.vertices.astype(float).view(complex).ravel(), np.arange(1, len(self.vertices) + 1)
        following[np.cumsum(self.sizes[self.sizes > 0]) - 1] -= self.sizes[self.sizes > 0]
        return start, start[following]


def distance_to(point: complex, start: Points, end: Points) -> float:
    """How far a point lies from the nearest of some edges."""
    along = end - start
    share = ((point - start) * along.conj()).real / np.maximum(abs(along) ** 2, 1e-12)
    return float(abs(start + along * share.clip(0, 1) - point).min())


def nearest_points(start: Points, along: Points) -> tuple[Points, Points]:
    """The nearest points of pairs of segments that do not cross, which are given as `[(one, other), pair]`."""
    ends = np.array([start, start + along])
    feet = start[::-1] + along[::-1] * ((ends - start[::-1]) / along[::-1]).real.clip(0, 1)
    here, there = np.concatenate([ends[:, 0], feet[:, 1]]), np.concatenate([feet[:, 0], ends[:, 1]])
    best = abs(there - here).argmin(axis=0), np.arange(start.shape[1])
    return here[best], there[best]


def region_of(vertices: NDArray[np.int64], sizes: Indices, hulls: Indices) -> db.Region:
    """The polygons of some rings. `hulls` has the earlier ring that each is a hole in, or else its own index."""
    parts = dict[int, list[bytes]]()
    for ring, hull in zip(_encoded(vertices, sizes), hulls.tolist(), strict=True):
        parts.setdefault(hull, []).append(ring)
    polygons = list(map(_raw_polygon, parts.values()))
    for polygon in polygons:
        polygon.compress(False)  # which also turns each ring the usual way, from the usual vertex
        polygon.sort_holes()
    return db.Region(polygons)


def polygon_through(vertices: NDArray[np.int64]) -> db.Polygon:
    """The polygon with just these vertices, which go round it clockwise."""
    return _raw_polygon(_encoded(vertices, np.array([len(vertices)])))


def union_of(vertices: NDArray[np.int64], sizes: Indices) -> db.Region:
    """All that some rings wind round clockwise, merged. They may cross themselves and each other."""
    whole = [_raw_polygon(_encoded(vertices, sizes))] if len(sizes) else []
    return db.Region(db.EdgeProcessor().simple_merge_p2p(whole, False, False, 1))


def _encoded(vertices: NDArray[np.int64], sizes: Indices) -> list[bytes]:
    data, stops = vertices.astype("<i8").tobytes(), np.cumsum(16 * sizes).tolist()
    return [
        size.to_bytes(8, "little") + data[stop - 16 * size : stop]
        for size, stop in zip(sizes.tolist(), stops, strict=True)
    ]


def _raw_polygon(rings: list[bytes]) -> db.Polygon:
    return db.Polygon.from_bytes(b"".join([_VERSION, len(rings).to_bytes(8, "little"), *rings]))
