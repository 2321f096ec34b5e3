"""Finding defects: the places where a print's topology differs from the drawing's, such as bridges and breaks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from halolith.v1 import metrics_pb2 as pb
from halolith.wire import Raster

Bits = NDArray[np.bool_]
Labels = NDArray[np.int32]
Place = tuple[float, float]
"""A row and a column of an image, in pixels."""

SAME_PLACE_RESOLUTIONS = 0.5
"""Two findings of a kind that lie nearer than this, in λ/NA, are one fault."""

_TOUCHING = np.ones((3, 3), bool)
_TOUCHED = 1e-4  # of a pixel's area. Any less is rounding


@dataclass(frozen=True)
class Defect:
    """One defect of a print: its kind, and its place in the image, in pixels."""

    kind: pb.HotspotKind.ValueType
    row: float
    column: float
    print_index: int
    """The index of the first print that shows it."""


def drawn_bits(coverage: Raster) -> Bits:
    """The drawing as a two-level image: the pixels that are at least half drawn.

    A shape or a hole that is too small to have a pixel of its own gets all the pixels that it touches.
    """
    bits = coverage >= 0.5
    for touched, own in ((coverage > _TOUCHED, bits.copy()), (coverage < 1 - _TOUCHED, ~bits)):
        islands = _labelled(touched)
        if not (met := _meeting(islands, own)).all():
            bits ^= ~met[islands]
    return bits


def find_defects(drawn: Bits, prints: Iterable[Bits], resolution_px: float, context_px: int = 0) -> list[Defect]:
    """The defects of some prints against the drawing, each listed once however many prints show it.

    Those within λ/NA (`resolution_px`) of the image's rim are not to be trusted.

    What runs out of the image is placed at least `context_px` from the rim, if it reaches so far in.
    """
    shapes, gaps = _labelled(drawn), _labelled(~drawn)
    found: list[Defect] = []
    for index, printed in enumerate(prints):
        islands, spaces = _labelled(printed), _labelled(~printed)
        extra, missing = list(_alone(islands, drawn, context_px)), list(_alone(shapes, printed))
        bridges, breaks = list(_joins(islands, shapes, resolution_px)), list(_joins(shapes, islands, resolution_px))
        # A loop that is cut stays one shape, and so does one that is shorted to itself. Only the gaps show those.
        breaks += _on_others(_joins(spaces, gaps), shapes, breaks + missing)
        bridges += _on_others(_joins(gaps, spaces), islands, bridges + extra)
        earlier = list(found)
        for kind, places in (
            (pb.HOTSPOT_KIND_PRINTED_ASSIST, extra),
            (pb.HOTSPOT_KIND_MISSING, missing),
            (pb.HOTSPOT_KIND_PINHOLE, _alone(spaces, ~drawn, context_px)),
            (pb.HOTSPOT_KIND_CLOSED_HOLE, _alone(gaps, ~printed)),
            (pb.HOTSPOT_KIND_BRIDGE, bridges),
            (pb.HOTSPOT_KIND_BREAK, breaks),
        ):
            known = np.array([(one.row, one.column) for one in earlier if one.kind == kind]).reshape(-1, 2)
            for place in places:
                if not (np.hypot(*(known - place).T) < SAME_PLACE_RESOLUTIONS * resolution_px).any():
                    found.append(Defect(kind, *place, index))
    return found


def _on_others(places: Iterable[Place], pieces: Labels, known: list[Place]) -> list[Place]:
    """The places that lie on a piece, and on none that holds a known place."""
    taken = {0, *(pieces[int(row), int(column)] for row, column in known)}
    return [(row, column) for row, column in places if pieces[int(row), int(column)] not in taken]


def _labelled(bits: Bits) -> Labels:
    return ndimage.label(bits, _TOUCHING)[0]


def _run_starts(bits: Bits) -> Bits:
    """The first pixel of each run along a row. Any island has one, and they are far fewer than its pixels."""
    starts = bits.copy()
    starts[:, 1:] &= ~bits[:, :-1]
    return starts


def _meeting(islands: Labels, other: Bits) -> Bits:
    """For each label, whether its island overlaps `other`. True for the background, label 0."""
    met = np.zeros(islands.max() + 1, bool)
    met[islands[_run_starts((islands > 0) & other)]] = met[0] = True
    return met


def _alone(islands: Labels, other: Bits, context_px: int = 0) -> Iterator[Place]:
    """A place for each island that overlaps nothing in `other`: the pixel of it that is nearest its middle."""
    met = _meeting(islands, other)
    boxes = [] if met.all() else ndimage.find_objects(islands)
    for label in np.flatnonzero(~met):
        box = boxes[label - 1]
        own = islands[box] == label
        pixels = np.argwhere(own) + 0.5
        off_middle = np.hypot(*(pixels - np.array(own.shape) / 2).T)
        pixels += (box[0].start, box[1].start)
        depth = np.minimum(pixels, islands.shape - pixels).min(axis=1)
        row, column = pixels[np.lexsort((off_middle, (depth < context_px) & (depth.min() < 1)))[0]]
        yield row, column


def _joins(islands: Labels, pieces: Labels, exit_px: float = 0) -> Iterator[Place]:
    """The places where one island connects two pieces: the middle of the shortest way, once for each pair.

    The other piece may lie beyond the image. So where an island leaves it with no piece within `exit_px`, that counts
    as one.
    """
    starts = _run_starts((islands > 0) & (pieces > 0))
    pairs = np.unique(islands[starts].astype(np.int64) << 32 | pieces[starts]) >> 32
    suspects = {int(one) for one, other in pairwise(pairs) if one == other}
    if exit_px and (exits := _bare_exits(islands, pieces, math.ceil(exit_px))).any():
        suspects |= set(np.intersect1d(islands[exits], pairs).tolist())
        pieces = np.where(exits, pieces.max() + _labelled(exits), pieces)
    boxes = ndimage.find_objects(islands) if suspects else []
    for label in sorted(suspects):
        box = boxes[label - 1]
        island = islands[box] == label
        own = pieces[box] * island
        distance, indices = ndimage.distance_transform_edt(own == 0, return_indices=True)
        nearest = own[tuple(indices)] * island
        best: dict[frozenset[int], tuple[int, float, Place]] = {}
        around = np.pad(nearest, 1)
        for up, across in ((0, 1), (1, -1), (1, 0), (1, 1)):  # a diagonal counts only where nothing else does
            one, other = nearest, np.roll(around, (-up, -across), (0, 1))[1:-1, 1:-1]
            for row, column in np.argwhere((one != other) & (one > 0) & (other > 0)):
                pair = frozenset((one[row, column], other[row, column]))
                found = (
                    abs(up * across),
                    distance[row, column],
                    (box[0].start + row + 0.5, box[1].start + column + 0.5),
                )
                best[pair] = min(best.get(pair, found), found)
        yield from (place for *_, place in best.values())


def _bare_exits(islands: Labels, pieces: Labels, depth_px: int) -> Bits:
    """The rim pixels of those parts of islands, within `depth_px` of one side, that overlap no piece."""
    exits = np.zeros(islands.shape, bool)
    for turns in range(4):
        strip = _labelled(np.rot90(islands, turns)[:depth_px] > 0)
        met = np.append(strip[np.rot90(pieces, turns)[:depth_px] > 0], 0)
        np.rot90(exits, turns)[0] |= np.isin(strip[0], np.intersect1d(strip[-1], strip[0])) & ~np.isin(strip[0], met)
    return exits
