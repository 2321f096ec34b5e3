"""The connected pieces of a two-level image, found from its runs along rows, which are far fewer than its pixels."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.jit import Bitmap, Flags, Indices, Ints, IntTable, inner, kernel

Box = tuple[slice, slice]


class Pieces:
    """The islands of an image's set pixels and those of its clear ones. Pixels that touch at a corner are joined.

    Pieces are numbered from 1, in the order of their first pixels.
    """

    def __init__(self, bits: Bitmap) -> None:
        self.bits, self._width = bits, bits.shape[1]
        changes = np.empty(bits.shape, bool)
        np.not_equal(bits[:, 1:], bits[:, :-1], out=changes[:, 1:])
        changes[:, 0] = True
        self._starts = np.append(np.flatnonzero(changes), bits.size)
        levels = bits.ravel()[self._starts[:-1]]
        self._labels, boxes = np.empty(len(levels), np.int32), np.zeros((len(levels) + 1, 4), np.int32)
        count = _label(self._starts, levels, self._width, self._labels, boxes)
        self.boxes: IntTable = boxes[: count + 1]
        """For each label: its first row, the one after its last, and the same for its columns."""
        self.is_set: Flags = np.zeros(count + 1, bool)
        self.is_set[self._labels] = levels

    def at(self, row: int, column: int) -> int:
        """The label of a pixel."""
        return int(self._labels[np.searchsorted(self._starts, row * self._width + column, "right") - 1])

    def box(self, label: int) -> Box:
        """The rows and columns that a piece spans."""
        y0, y1, x0, x1 = self.boxes[label].tolist()
        return slice(y0, y1), slice(x0, x1)

    def within(self, box: Box) -> NDArray[np.int32]:
        """The label of each pixel in some rows and columns."""
        rows, columns = box
        first, stop = np.searchsorted(self._starts, [rows.start * self._width, rows.stop * self._width])
        starts = self._starts[first : stop + 1]
        lefts = starts[:-1] % self._width
        lengths = (lefts + np.diff(starts)).clip(columns.start, columns.stop) - lefts.clip(columns.start, columns.stop)
        return np.repeat(self._labels[first:stop], lengths).reshape(rows.stop - rows.start, -1)

    def overlaps(self, other: Pieces) -> NDArray[np.int64]:
        """The pairs of pieces that share a pixel, in order, as `[(own label, the other's), pair]`."""
        pairs, latest = np.empty(len(self._labels) + len(other._labels), np.int64), np.zeros(len(self.is_set), np.int32)
        count = _overlaps(self._starts, self._labels, other._starts, other._labels, latest, pairs)
        return np.array(np.divmod(np.unique(pairs[:count]), 1 << 32))


def chains(count: int, one: Indices, other: Indices) -> NDArray[np.int64]:
    """For each of so many things, of which some pairs are linked, the number of its chain. The first one's is 0."""
    _join(roots := np.arange(count, dtype=np.int32), one, other)
    return np.unique(roots, return_inverse=True)[1]


def members(chain: Indices) -> list[Indices]:
    """The indices, in order, of the things in each of some `chains`."""
    return np.split(np.argsort(chain, kind="stable"), np.cumsum(np.bincount(chain)))[:-1]


def spread(labels: NDArray[np.int32], within: Bitmap) -> tuple[IntTable, IntTable]:
    """For each pixel `within`, the label that is nearest by a way that stays within, and the steps of that way."""
    nearest = np.pad(np.where(within, labels, -1).astype(np.int32), 1, constant_values=-1)
    steps, queue = np.zeros_like(nearest), np.empty(np.count_nonzero(within), np.int64)
    seeds = np.flatnonzero(nearest > 0)
    queue[: len(seeds)] = seeds
    _spread(nearest.ravel(), nearest.shape[1], queue, len(seeds), steps.ravel())
    return nearest[1:-1, 1:-1].clip(0), steps[1:-1, 1:-1]


@kernel
def _spread(labels: Ints, width: int, queue: Indices, count: int, steps: Ints) -> None:
    """Breadth first from the pixels in the queue, into those whose label is 0."""
    for place in range(len(queue)):
        if place == count:
            return
        at = queue[place]
        for by in (1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width):
            if labels[at + by] == 0:
                labels[at + by], steps[at + by], queue[count] = labels[at], steps[at] + 1, at + by
                count += 1


@inner
def _root(parents: Ints, run: int) -> int:
    while parents[run] != run:
        parents[run] = parents[parents[run]]
        run = parents[run]
    return run


@kernel
def _join(parents: Ints, ones: Indices, others: Indices) -> None:
    for link in range(len(ones)):
        one, other = _root(parents, ones[link]), _root(parents, others[link])
        parents[max(one, other)] = min(one, other)
    for index in range(len(parents)):
        parents[index] = parents[parents[index]]


@kernel
def _label(starts: Indices, levels: Flags, width: int, labels: Ints, boxes: IntTable) -> int:
    """Join each run to those of its level that it touches in the row below, by union and find. Gives the count."""
    below, row_start, first_in_row = 0, 0, 0
    for run in range(len(labels)):
        if starts[run] == row_start + width:
            below, row_start, first_in_row = first_in_row, starts[run], run
        labels[run] = run
        while below < first_in_row and starts[below + 1] + width < starts[run]:
            below += 1
        other = below
        while other < first_in_row and starts[other] + width <= starts[run + 1]:
            if levels[other] == levels[run]:
                one, another = _root(labels, other), _root(labels, run)
                labels[max(one, another)] = min(one, another)
            other += 1

    count, row = 0, 0
    for run in range(len(labels)):  # a run's parent comes before it, and so has its label by now
        row += starts[run] == (row + 1) * width
        if labels[run] == run:
            labels[run] = count = count + 1
            boxes[count, 0], boxes[count, 2] = row, width
        else:
            labels[run] = labels[labels[run]]
        box = boxes[labels[run]]
        box[1], box[2], box[3] = (
            row + 1,
            min(box[2], starts[run] - row * width),
            max(box[3], starts[run + 1] - row * width),
        )
    return count


@kernel
def _overlaps(
    starts: Indices, labels: Ints, other_starts: Indices, other_labels: Ints, latest: Ints, pairs: Indices
) -> int:
    """List the labels of runs that overlap, less most repeats. Gives the count."""
    own = other = count = 0
    while own < len(labels):
        pairs[count] = np.int64(labels[own]) << 32 | other_labels[other]
        count += latest[labels[own]] != other_labels[other]
        latest[labels[own]] = other_labels[other]
        own, other = (
            own + (starts[own + 1] <= other_starts[other + 1]),
            other + (other_starts[other + 1] <= starts[own + 1]),
        )
    return count
