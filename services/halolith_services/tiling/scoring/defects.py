"""Where a print's topology differs from the drawing's."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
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
_SAME_PLACE_RESOLUTIONS = 0.5


@dataclass(frozen=True)
class Defect:
    kind: pb.HotspotKind.ValueType
    row: float
    column: float
    print_index: int
    """The first print that shows it."""


def find_defects(drawn: Bits, prints: Iterable[Bits], resolution_px: float) -> list[Defect]:
    """Each defect once, however many prints show it. Those within λ/NA of the image's rim are not to be trusted."""
    shapes, gaps = _labelled(drawn), _labelled(~drawn)
    found: list[Defect] = []
    for index, printed in enumerate(prints):
        islands = _labelled(printed)
        earlier = list(found)
        for kind, places in (
            (pb.HOTSPOT_KIND_PRINTED_ASSIST, _alone(islands, drawn)),
            (pb.HOTSPOT_KIND_MISSING, _alone(shapes, printed)),
            (pb.HOTSPOT_KIND_PINHOLE, _alone(_labelled(~printed), ~drawn)),
            (pb.HOTSPOT_KIND_CLOSED_HOLE, _alone(gaps, ~printed)),
            (pb.HOTSPOT_KIND_BRIDGE, _joins(islands, shapes, resolution_px)),
            (pb.HOTSPOT_KIND_BREAK, _joins(shapes, islands, resolution_px)),
        ):
            known = np.array([(one.row, one.column) for one in earlier if one.kind == kind]).reshape(-1, 2)
            for place in places:
                if not (np.hypot(*(known - place).T) < _SAME_PLACE_RESOLUTIONS * resolution_px).any():
                    found.append(Defect(kind, *place, index))
    return found


def _labelled(bits: Bits) -> Labels:
    return ndimage.label(bits, _TOUCHING)[0]


def _run_starts(bits: Bits) -> Bits:
    """The first pixel of each run along a row. Any island has one, and they are far fewer than its pixels."""
    starts = bits.copy()
    starts[:, 1:] &= ~bits[:, :-1]
    return starts


def _alone(islands: Labels, other: Bits) -> Iterator[Place]:
    """The islands that overlap nothing in `other`, each at its own pixel that is nearest its middle."""
    met = np.zeros(islands.max() + 1, bool)
    met[islands[_run_starts((islands > 0) & other)]] = met[0] = True
    boxes = [] if met.all() else ndimage.find_objects(islands)
    for label in np.flatnonzero(~met):
        box = boxes[label - 1]
        own = islands[box] == label
        pixels = np.argwhere(own) + 0.5
        row, column = pixels[np.hypot(*(pixels - np.array(own.shape) / 2).T).argmin()]
        yield box[0].start + row, box[1].start + column


def _joins(islands: Labels, pieces: Labels, resolution_px: float) -> Iterator[Place]:
    """Where one island leads from one piece to another: the middle of the shortest way, once for each pair.

    The other piece may lie beyond the image. So where an island leaves it with no piece near, that counts as one.
    """
    starts = _run_starts((islands > 0) & (pieces > 0))
    pairs = np.unique(islands[starts].astype(np.int64) << 32 | pieces[starts]) >> 32
    exits = _bare_exits(islands, pieces, math.ceil(resolution_px))
    suspects = {int(one) for one, other in pairwise(pairs) if one == other}
    if exits.any():
        suspects |= set(np.intersect1d(islands[exits], pairs).tolist())
        pieces = np.where(exits, pieces.max() + _labelled(exits), pieces)
    boxes = ndimage.find_objects(islands) if suspects else []
    for label in sorted(suspects):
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


def _bare_exits(islands: Labels, pieces: Labels, depth_px: int) -> Bits:
    """The rim pixels of those parts of islands, within `depth_px` of one side, that overlap no piece."""
    exits = np.zeros(islands.shape, bool)
    for turns in range(4):
        strip = _labelled(np.rot90(islands, turns)[:depth_px] > 0)
        met = np.append(strip[np.rot90(pieces, turns)[:depth_px] > 0], 0)
        np.rot90(exits, turns)[0] |= np.isin(strip[0], np.intersect1d(strip[-1], strip[0])) & ~np.isin(strip[0], met)
    return exits
