"""Finding defects: the places where a print's topology differs from the drawing's, such as bridges and breaks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from halolith.v1 import metrics_pb2 as pb
from halolith_services.compiled.pieces import Box, Pieces, chains, members, spread
from halolith_services.compiled.segments import close_pairs
from halolith_services.tiling.verify.topology import Bits

Labels = NDArray[np.int32]
Pairs = NDArray[np.int64]
"""The labels of pieces that overlap, as `[(of one image, of the other), pair]`."""
Extent = NDArray[np.int64]
"""The pixels that a fault takes up, as rows of a row and a column. The best place to mark it comes first."""

SAME_PLACE_RESOLUTIONS = 0.5
"""Two findings of a kind that lie nearer than this, in λ/NA, are one fault."""

_TOUCHING = np.ones((3, 3), bool)


@dataclass(frozen=True)
class Defect:
    """One defect of a print: its kind, and where it lies in the image."""

    kind: pb.HotspotKind.ValueType
    extent: Extent
    """An island, or a line across a short or an open."""
    print_index: int
    """The index of the print that shows it."""


@dataclass(frozen=True)
class _Side:
    """The pieces of one level in an image: its shapes, or its gaps."""

    pieces: Pieces
    level: bool

    def at(self, row: int, column: int) -> int:
        """The label of a pixel, or 0 on the other level."""
        label = self.pieces.at(row, column)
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


def find_defects(drawn: Bits, prints: Iterable[Bits], resolution_px: float, context_px: int = 0) -> Iterator[Defect]:
    """The defects of each of some prints against the drawing.

    Those within λ/NA (`resolution_px`) of the image's rim are not to be trusted.

    What runs out of the image is placed at least `context_px` from the rim, if it reaches so far in.
    """
    drawing, depth_px = Pieces(drawn), math.ceil(resolution_px)
    shapes, gaps, drawn_rim = _Side(drawing, True), _Side(drawing, False), _rim_strips(drawn, depth_px)
    for index, printed in enumerate(prints):
        pieces, rim = Pieces(printed), _rim_strips(printed, depth_px)
        islands, spaces, pairs = _Side(pieces, True), _Side(pieces, False), pieces.overlaps(drawing)
        extra, missing = _alone(islands, shapes, pairs, context_px), _alone(shapes, islands, pairs[::-1])
        bridges = list(_joins(islands, shapes, pairs, _bare_exits(printed.shape, rim, drawn_rim)))
        breaks = list(_joins(shapes, islands, pairs[::-1], _bare_exits(printed.shape, drawn_rim, rim)))
        # A loop that is cut stays one shape, and so does one that is shorted to itself. Only the gaps show those.
        breaks += _clear_of(breaks + missing, _inner_joins(spaces, gaps, pairs, depth_px), drawn)
        bridges += _clear_of(bridges + extra, _inner_joins(gaps, spaces, pairs[::-1], depth_px), printed)
        for kind, extents in (
            (pb.HOTSPOT_KIND_PRINTED_ASSIST, extra),
            (pb.HOTSPOT_KIND_MISSING, missing),
            (pb.HOTSPOT_KIND_PINHOLE, _alone(spaces, gaps, pairs, context_px)),
            (pb.HOTSPOT_KIND_CLOSED_HOLE, _alone(gaps, spaces, pairs[::-1])),
            (pb.HOTSPOT_KIND_BRIDGE, bridges),
            (pb.HOTSPOT_KIND_BREAK, breaks),
        ):
            yield from (Defect(kind, extent, index) for extent in extents)


def middle_first(pieces: Pieces, label: int, context_px: int) -> Extent:
    """A piece's pixels, from its middle outwards. If it runs out of the image, those in the context come last."""
    box = pieces.box(label)
    own = pieces.within(box) == label
    pixels = np.argwhere(own)
    off_middle = np.hypot(*(pixels + 0.5 - np.array(own.shape) / 2).T)
    pixels += (box[0].start, box[1].start)
    depth = np.minimum(pixels, np.subtract(pieces.bits.shape, 1) - pixels).min(axis=1)
    return pixels[np.lexsort((off_middle, (depth < context_px) & (depth.min() == 0)))]


def _clear_of(known: list[Extent], lines: Iterable[Extent], bits: Bits) -> list[Extent]:
    """The set pixels of each line that crosses nothing known. One that does is the same fault, seen from the gaps."""
    if not (lines := [line[bits[*line.T]] for line in lines]):
        return []
    taken = np.zeros(bits.shape, bool)
    for extent in known:
        taken[*extent.T] = True
    return [line for line in lines if len(line) and not taken[*line.T].any()]


def _alone(islands: _Side, other: _Side, pairs: Pairs, context_px: int = 0) -> list[Extent]:
    """The islands that overlap nothing of `other`."""
    return [middle_first(islands.pieces, label, context_px) for label in islands.unmet(other, pairs)]


def _inner_joins(islands: _Side, pieces: _Side, pairs: Pairs, depth_px: int) -> Iterator[Extent]:
    """The `_joins` that keep `depth_px` from the rim. Each line end that just reaches the rim would make another."""
    if (islands.meetings(pieces, pairs) > 1).any():
        bits, inside = np.full_like(islands.pieces.bits, not islands.level), (slice(depth_px, -depth_px),) * 2
        bits[inside] = islands.pieces.bits[inside]
        inner = _Side(Pieces(bits), islands.level)
        yield from _joins(inner, pieces, inner.pieces.overlaps(pieces.pieces))


def _joins(islands: _Side, pieces: _Side, pairs: Pairs, exits: Bits | None = None) -> Iterator[Extent]:
    """A line across the middle of each way by which one island connects two pieces.

    The other piece may lie beyond the image. So each of the `exits`, where an island leaves it, counts as one.
    """
    meetings, beyond = islands.meetings(pieces, pairs), None
    suspects = set(np.flatnonzero(meetings > 1).tolist())
    if exits is not None:
        suspects |= {label for row, column in np.argwhere(exits) if meetings[label := islands.at(row, column)]}
        beyond = (scipy.ndimage.label(exits, _TOUCHING)[0] + len(pieces.pieces.is_set)) * exits if suspects else None
    for label in sorted(suspects):
        box = islands.pieces.box(label)
        seeds = np.maximum(pieces.within(box), 0 if beyond is None else beyond[box])
        for line in _borders(*spread(seeds, islands.pieces.within(box) == label)):
            yield line + np.array([box[0].start, box[1].start])


def _borders(labels: Labels, steps: Labels) -> Iterator[Extent]:
    """Each unbroken line along which two labels meet: the pixels on both sides, from that with the fewest steps."""
    found, around = [], np.pad(labels, 1)
    for up, across in ((0, 1), (1, 0), (1, -1), (1, 1)):
        other = np.roll(around, (-up, -across), (0, 1))[1:-1, 1:-1]
        rows, columns = np.nonzero((labels != other) & (labels > 0) & (other > 0))
        low, high = np.sort([labels[rows, columns], other[rows, columns]], axis=0)
        for side in (0, 1):  # a diagonal is the place only where nothing else is
            rank = np.full_like(rows, 2 * abs(up * across) + side)
            found.append([rank, steps[rows, columns], rows + side * up, columns + side * across, low, high])
    table = np.hstack(found)
    rows, columns, *pair = table[2:, np.lexsort(table[3::-1])]
    one, other = close_pairs(columns + 1j * rows, 1.5)
    alike = (pair[0][one] == pair[0][other]) & (pair[1][one] == pair[1][other])
    for line in members(chains(len(rows), one[alike], other[alike])):
        yield np.column_stack([rows[line], columns[line]])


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
