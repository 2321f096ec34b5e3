"""Where the print's topology differs from the target's."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from halolith.v1 import metrics_pb2 as pb

Bits = NDArray[np.bool_]
Labels = NDArray[np.int32]
Place = tuple[float, float]
"""Row and column."""

_TOUCHING = np.ones((3, 3), bool)


def find_defects(drawn: Bits, nominal: Bits, widest: Bits) -> Iterator[tuple[pb.HotspotKind.ValueType, Place]]:
    """`widest` is what prints at any corner. What the image's rim cuts off is not judged."""
    shapes, prints, widest_prints = (ndimage.label(bits, _TOUCHING)[0] for bits in (drawn, nominal, widest))
    yield from ((pb.HOTSPOT_KIND_PRINTED_ASSIST, place) for place in _alone(widest_prints, drawn))
    yield from ((pb.HOTSPOT_KIND_MISSING, place) for place in _alone(shapes, nominal))
    yield from ((pb.HOTSPOT_KIND_BRIDGE, place) for place in _joins(prints, shapes))
    yield from ((pb.HOTSPOT_KIND_BREAK, place) for place in _joins(shapes, prints))


def _alone(islands: Labels, other: Bits) -> Iterator[Place]:
    """The centres of the islands that overlap nothing in `other`."""
    met = {
        *np.unique(islands[other]).tolist(),
        *islands[[0, -1]].ravel().tolist(),
        *islands[:, [0, -1]].ravel().tolist(),
    }
    for label, (rows, columns) in enumerate(ndimage.find_objects(islands), start=1):
        if label not in met:
            yield (rows.start + rows.stop) / 2, (columns.start + columns.stop) / 2


def _joins(islands: Labels, pieces: Labels) -> Iterator[Place]:
    """Where one island leads from one piece to another: the middle of the shortest way, once for each pair."""
    both = (islands > 0) & (pieces > 0)
    pairs = np.unique(islands[both].astype(np.int64) << 32 | pieces[both]) >> 32
    boxes = ndimage.find_objects(islands)
    for label in {int(one) for one, other in pairwise(pairs) if one == other}:
        box = boxes[label - 1]
        island = islands[box] == label
        own = pieces[box] * island
        distance, indices = ndimage.distance_transform_edt(own == 0, return_indices=True)
        nearest = own[tuple(indices)] * island
        best: dict[frozenset[int], tuple[float, Place]] = {}
        for one, other in ((nearest[:-1], nearest[1:]), (nearest[:, :-1], nearest[:, 1:])):
            for row, column in np.argwhere((one != other) & (one > 0) & (other > 0)):
                pair = frozenset((one[row, column], other[row, column]))
                found = (distance[row, column], (box[0].start + row + 0.5, box[1].start + column + 0.5))
                best[pair] = min(best.get(pair, found), found)
        yield from (place for _, place in best.values())
