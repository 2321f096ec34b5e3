"""Finding defects: the places where a print's topology differs from the drawing's, such as bridges and breaks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from halolith.v1 import metrics_pb2 as pb
from halolith.wire import Raster
from halolith_services.compiled.pieces import Box, Pieces

Bits = NDArray[np.bool_]
Labels = NDArray[np.int32]
Pairs = NDArray[np.int64]
"""The labels of pieces that overlap, as `[(of one image, of the other), pair]`."""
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


@dataclass(frozen=True)
class _Side:
    """The pieces of one level in an image: its shapes, or its gaps."""

    pieces: Pieces
    level: bool

    def at(self, place: Place) -> int:
        """The label at a place, or 0 on the other level."""
        label = self.pieces.at(int(place[0]), int(place[1]))
        return label * bool(self.pieces.is_set[label] == self.level)

    def within(self, box: Box) -> Labels:
        """The same for every pixel of a box."""
        return self.pieces.within(box) * (self.pieces.bits[box] == self.level)

    def meetings(self, other: _Side, pairs: Pairs) -> NDArray[np.int64]:
        """For each label, how many pieces of the other it overlaps."""
        own, theirs = pairs
        both = (self.pieces.is_set[own] == self.level) & (other.pieces.is_set[theirs] == other.level)
        return np.bincount(own[both], minlength=len(self.pieces.is_set))

    def unmet(self, other: _Side, pairs: Pairs) -> NDArray[np.int64]:
        """The labels of the pieces that overlap none of the other."""
        return np.flatnonzero(((self.meetings(other, pairs) == 0) & (self.pieces.is_set == self.level))[1:]) + 1


def drawn_bits(coverage: Raster) -> Bits:
    """The drawing as a two-level image: the pixels that are at least half drawn.

    A shape or a hole that is too small to have a pixel of its own gets all the pixels that it touches.
    """
    bits = coverage >= 0.5
    halves = Pieces(bits.copy())
    for touched, level in ((coverage > _TOUCHED, True), (coverage >= 1 - _TOUCHED, False)):
        islands = _Side(Pieces(touched), level)
        for label in islands.unmet(_Side(halves, level), islands.pieces.overlaps(halves)):
            box = islands.pieces.box(label)
            bits[box] ^= islands.pieces.within(box) == label
    return bits


def find_defects(drawn: Bits, prints: Iterable[Bits], resolution_px: float, context_px: int = 0) -> list[Defect]:
    """The defects of some prints against the drawing, each listed once however many prints show it.

    Those within λ/NA (`resolution_px`) of the image's rim are not to be trusted.

    What runs out of the image is placed at least `context_px` from the rim, if it reaches so far in.
    """
    drawing, depth_px = Pieces(drawn), math.ceil(resolution_px)
    shapes, gaps, drawn_rim = _Side(drawing, True), _Side(drawing, False), _rim_strips(drawn, depth_px)
    found: list[Defect] = []
    for index, printed in enumerate(prints):
        pieces, rim = Pieces(printed), _rim_strips(printed, depth_px)
        islands, spaces, pairs = _Side(pieces, True), _Side(pieces, False), pieces.overlaps(drawing)
        extra, missing = list(_alone(islands, shapes, pairs, context_px)), list(_alone(shapes, islands, pairs[::-1]))
        bridges = list(_joins(islands, shapes, pairs, _bare_exits(printed.shape, rim, drawn_rim)))
        breaks = list(_joins(shapes, islands, pairs[::-1], _bare_exits(printed.shape, drawn_rim, rim)))
        # A loop that is cut stays one shape, and so does one that is shorted to itself. Only the gaps show those.
        breaks += _on_others(_inner_joins(spaces, gaps, pairs, depth_px), shapes, breaks + missing)
        bridges += _on_others(_inner_joins(gaps, spaces, pairs[::-1], depth_px), islands, bridges + extra)
        earlier = list(found)
        for kind, places in (
            (pb.HOTSPOT_KIND_PRINTED_ASSIST, extra),
            (pb.HOTSPOT_KIND_MISSING, missing),
            (pb.HOTSPOT_KIND_PINHOLE, _alone(spaces, gaps, pairs, context_px)),
            (pb.HOTSPOT_KIND_CLOSED_HOLE, _alone(gaps, spaces, pairs[::-1])),
            (pb.HOTSPOT_KIND_BRIDGE, bridges),
            (pb.HOTSPOT_KIND_BREAK, breaks),
        ):
            known = np.array([(one.row, one.column) for one in earlier if one.kind == kind]).reshape(-1, 2)
            for place in places:
                if not (np.hypot(*(known - place).T) < SAME_PLACE_RESOLUTIONS * resolution_px).any():
                    found.append(Defect(kind, *place, index))
    return found


def _on_others(places: Iterable[Place], pieces: _Side, known: list[Place]) -> list[Place]:
    """The places that lie on a piece, and on none that holds a known place."""
    taken = {0, *map(pieces.at, known)}
    return [place for place in places if pieces.at(place) not in taken]


def _alone(islands: _Side, other: _Side, pairs: Pairs, context_px: int = 0) -> Iterator[Place]:
    """A place for each island that overlaps nothing of `other`: the pixel of it that is nearest its middle."""
    for label in islands.unmet(other, pairs):
        box = islands.pieces.box(label)
        own = islands.pieces.within(box) == label
        pixels = np.argwhere(own) + 0.5
        off_middle = np.hypot(*(pixels - np.array(own.shape) / 2).T)
        pixels += (box[0].start, box[1].start)
        depth = np.minimum(pixels, islands.pieces.bits.shape - pixels).min(axis=1)
        row, column = pixels[np.lexsort((off_middle, (depth < context_px) & (depth.min() < 1)))[0]]
        yield row, column


def _inner_joins(islands: _Side, pieces: _Side, pairs: Pairs, depth_px: int) -> Iterator[Place]:
    """The `_joins` that keep `depth_px` from the rim. Each line end that just reaches the rim would make another."""
    if (islands.meetings(pieces, pairs) > 1).any():
        bits, inside = np.full_like(islands.pieces.bits, not islands.level), (slice(depth_px, -depth_px),) * 2
        bits[inside] = islands.pieces.bits[inside]
        inner = _Side(Pieces(bits), islands.level)
        yield from _joins(inner, pieces, inner.pieces.overlaps(pieces.pieces))


def _joins(islands: _Side, pieces: _Side, pairs: Pairs, exits: Bits | None = None) -> Iterator[Place]:
    """The places where one island connects two pieces: the middle of the shortest way, once for each pair.

    The other piece may lie beyond the image. So each of the `exits`, where an island leaves it, counts as one.
    """
    meetings, beyond = islands.meetings(pieces, pairs), None
    suspects = set(np.flatnonzero(meetings > 1).tolist())
    if exits is not None:
        suspects |= {label for row, column in np.argwhere(exits) if meetings[label := islands.at((row, column))]}
        beyond = (scipy.ndimage.label(exits, _TOUCHING)[0] + len(pieces.pieces.is_set)) * exits if suspects else None
    for label in sorted(suspects):
        box = islands.pieces.box(label)
        island = islands.pieces.within(box) == label
        own = np.maximum(pieces.within(box), 0 if beyond is None else beyond[box]) * island
        distance, indices = scipy.ndimage.distance_transform_edt(own == 0, return_indices=True)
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


def _rim_strips(bits: Bits, depth_px: int) -> Pieces:
    """The strip along each side, with its first row on the rim. They lie side by side, a clear column apart."""
    strips = [bits[:depth_px], bits[::-1][:depth_px], bits.T[:depth_px], bits.T[::-1][:depth_px]]
    joined, first = np.zeros((max(map(len, strips)), 2 * sum(bits.shape) + 4), bool), 0
    for strip in strips:
        joined[: len(strip), first : first + strip.shape[1]] = strip
        joined[len(strip) :, first : first + strip.shape[1]] = strip[-1]
        first += strip.shape[1] + 1
    return Pieces(joined)


def _bare_exits(shape: tuple[int, ...], islands: Pieces, pieces: Pieces) -> Bits | None:
    """The rim pixels of the parts of islands that cross one of the `_rim_strips` and overlap no piece there, if any."""
    bare = _Side(islands, True).unmet(_Side(pieces, True), islands.overlaps(pieces))
    if not len(bare := bare[islands.boxes[bare, 1] - islands.boxes[bare, 0] == len(islands.bits)]):
        return None
    exits, rim = np.zeros(shape, bool), np.isin(islands.within((slice(0, 1), slice(0, islands.bits.shape[1])))[0], bare)
    for side in (exits[0], exits[-1], exits[:, 0], exits[:, -1]):
        side |= rim[: len(side)]
        rim = rim[len(side) + 1 :]
    return exits
