"""The outline of merged polygons as one line, along which any place is known by its distance, or *arc*."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats, Indices, Points, counting
from halolith_services.compiled.neighbours import square_across
from halolith_services.compiled.segments import facing_pairs
from halolith_services.geometry.rings import Rings

_PIECE_REACHES = 1.5
_CELL_PIECES = 4
_FACING = -0.7


class Contacts(NamedTuple):
    """The stretches of edge that have another edge square across from them."""

    edge: Indices
    first: Floats
    last: Floats
    """The arcs at which each begins and ends."""
    across: Floats
    """How far off the other edge is at `[(first, last), contact]`. That is negative across a shape."""


class Clipped(NamedTuple):
    """The parts of edges that lie in some boxes, in order of box and arc."""

    box: Indices
    edge: Indices
    first: Floats
    last: Floats


@dataclass(frozen=True)
class Stretches:
    """Some stretches of a perimeter that lie apart. One that passes its ring's end counts its arcs on from there."""

    ring: Indices
    first: Floats
    last: Floats

    def __len__(self) -> int:
        return len(self.ring)

    def __getitem__(self, chosen: NDArray[np.bool_] | Indices) -> Stretches:
        return Stretches(self.ring[chosen], self.first[chosen], self.last[chosen])

    def __add__(self, other: Stretches) -> Stretches:
        return Stretches(*(np.append(getattr(self, one), getattr(other, one)) for one in ("ring", "first", "last")))

    @property
    def middle(self) -> Floats:
        """The arc half way along each."""
        return (self.first + self.last) / 2


class Perimeter:
    """The rings of merged polygons, end to end, in database units. The inside is on the right."""

    def __init__(self, rings: Rings, reach: float, chord: float) -> None:
        """Edges within `reach` are in contact. The outline's direction is taken over a `chord` to each side."""
        self.reach, self._chord = reach, chord
        self.start, end = rings.edges()
        self.ring, self.length = counting(rings.sizes)[0], abs(end - self.start)
        self.along: Points = (end - self.start) / np.maximum(self.length, 1e-9)
        self.arc: Floats = np.cumsum(self.length) - self.length
        self._first, self._sizes = np.cumsum(rings.sizes) - rings.sizes, rings.sizes
        self.begin: Floats = self.arc[self._first]
        self.girth: Floats = np.bincount(self.ring, self.length, len(rings.sizes)).astype(float)

        self._piece = _PIECE_REACHES * reach
        self._edge, index = counting(counts := np.ceil(self.length / self._piece).astype(np.int64))
        self._half = (self.length / counts.clip(1) / 2)[self._edge]
        self._middles: Points = self.start[self._edge] + self.along[self._edge] * (self._half * (2 * index + 1))
        self._by_cell = np.argsort(cells := self._cells(self._middles.real, self._middles.imag))
        self._cell = cells[self._by_cell]

    def on(self, edge: Indices, arc: Floats) -> Points:
        """The places at some arcs of some edges."""
        return self.start[edge] + self.along[edge] * (arc - self.arc[edge])

    def at(self, ring: Indices | int, arc: Floats) -> Points:
        """The places at some arcs, which go on round their rings past either end."""
        arc, first = self.begin[ring] + (arc - self.begin[ring]) % self.girth[ring], self._first[ring]
        return self.on((np.searchsorted(self.arc, arc, "right") - 1).clip(first, first + self._sizes[ring] - 1), arc)

    def normals(self, ring: Indices | int, arc: Floats) -> Points:
        """The unit vectors out of the shapes at some arcs."""
        ahead = self.at(ring, arc + self._chord) - self.at(ring, arc - self._chord)
        return ahead * (1j / np.maximum(abs(ahead), 1e-9))

    def turns(self) -> Floats:
        """The angle at each vertex between the chords to either side of it."""
        before, after = (self.at(self.ring, self.arc + way * self._chord) - self.start for way in (-1, 1))
        shrunk = np.minimum(abs(before), abs(after)) < 0.9 * self._chord  # round a speck, or into a slit and out
        return np.where(shrunk, np.pi, abs(np.angle(-after * before.conj())))

    def vertices_between(self, ring: int, first: float, last: float) -> Floats:
        """The arcs of a ring's vertices that lie clear between two arcs, counted on from the first."""
        own, girth = self.arc[self._first[ring] : self._first[ring] + self._sizes[ring]], self.girth[ring]
        laps = range(int((first - own[0]) // girth), int((last - own[0]) // girth) + 1)
        found = (
            own[slice(*np.searchsorted(own, np.array([first + 0.01, last - 0.01]) - lap * girth))] + lap * girth
            for lap in laps
        )
        return np.concatenate(list(found))

    def contacts(self) -> Contacts:
        """Every contact, once from each of its two edges."""
        facing, short = self.along * 1j, np.flatnonzero(self.length < self._chord / 4)
        facing[short] = self.normals(self.ring[short], self.arc[short])  # rounding may have turned these any way
        halves = self.along[self._edge] * self._half
        pairs = self._edge[facing_pairs(self._middles, halves, facing[self._edge], self.reach, _FACING)]
        pairs = _distinct(np.concatenate([pairs[0] << 32 | pairs[1], pairs[1] << 32 | pairs[0]]))
        found, end = np.empty((5, len(pairs))), self.start + self.along * self.length
        found = found[:, : square_across(pairs, self.start, end, facing, self.arc, self.reach, found)]
        return Contacts(found[0].astype(np.int64), found[1], found[2], found[3:])

    def clipped(self, boxes: Floats) -> Clipped:
        """The edges as far as they lie in each of some boxes, which are rows of left, bottom, right and top."""
        low, high = (self._cells(*one.T) for one in (boxes[:, :2] - self.reach, boxes[:, 2:] + self.reach))
        box, row = counting((high >> 32) - (low >> 32) + 1)
        starts = np.searchsorted(self._cell, low[box] + (row << 32))
        stops = np.searchsorted(self._cell, (low[box] >> 32 << 32) + (row << 32) + (high[box] & 0xFFFFFFFF), "right")
        found, index = counting(stops - starts)
        box, edge = np.divmod(_distinct(box[found] << 32 | self._edge[self._by_cell[starts[found] + index]]), 1 << 32)

        start, step, (left, bottom, right, top) = self.start[edge], self.along[edge] * self.length[edge], boxes[box].T
        first, last = np.zeros(len(box)), np.ones(len(box))
        for at, by, least, most in ((start.real, step.real, left, right), (start.imag, step.imag, bottom, top)):
            # An edge along a side of a box lies in it.
            one, other = ((side - at) / np.where(abs(by) < 1e-6, 1e-9, by) for side in (least - 1e-3, most + 1e-3))
            first, last = np.maximum(first, np.minimum(one, other)), np.minimum(last, np.maximum(one, other))
        arcs = self.arc[edge] + np.array([first, last]) * self.length[edge]
        kept = arcs[1] - arcs[0] > 0.01
        return Clipped(box[kept], edge[kept], *arcs[:, kept])

    def encloses(self, places: Points) -> NDArray[np.bool_]:
        """Which of some places lie inside the shapes: those with an odd number of edges to their left."""
        order = np.argsort(places.imag)
        heights = places.imag[order] + 0.25  # clear of every vertex
        one, other = (
            np.searchsorted(heights, y) for y in (self.start.imag, (self.start + self.along * self.length).imag)
        )
        edge, index = counting(abs(other - one))
        index += np.minimum(one, other)[edge]
        x = (
            self.start.real[edge]
            + (heights[index] - self.start.imag[edge]) * self.along.real[edge] / self.along.imag[edge]
        )
        return np.bincount(order[index], x < places.real[order[index]], len(places)) % 2 == 1

    def within(self, boxes: Floats) -> Stretches:
        """The parts of edges that lie in some boxes, which must be apart."""
        found = self.clipped(boxes)
        return Stretches(self.ring[found.edge], found.first, found.last)

    def boxes_outside(self, boxes: Floats) -> Floats:
        """Small boxes that together hold all of the outline which lies outside some others."""
        inside = self.clipped(boxes)
        order = np.argsort(inside.first)
        first, last = np.append(-np.inf, inside.first[order]), np.append(-np.inf, inside.last[order])
        arc = self.arc[self._edge] + abs(self._middles - self.start[self._edge])
        own = np.flatnonzero(arc + self._half - 0.1 > last[np.searchsorted(first, arc - self._half + 0.1) - 1])
        middles, halves = self._middles[own], self.along[self._edge[own]] * self._half[own]
        middles, halves = (one.view(float).reshape(-1, 2) for one in (middles, halves))
        return np.hstack([middles - abs(halves), middles + abs(halves)])

    def without(self, stretches: Stretches, least: float = 0.1) -> Stretches:
        """All that some stretches leave, in order, but for pieces under a `least` length."""
        taken = stretches[np.lexsort((stretches.first, stretches.ring))]
        ring, is_last = taken.ring, np.diff(taken.ring, append=-1) != 0
        following = np.where(is_last, np.searchsorted(ring, ring), np.arange(len(ring)) + 1)
        lengths = taken.first[following] + is_last * self.girth[ring] - taken.last
        first = self.begin[ring] + (taken.last - self.begin[ring]) % self.girth[ring]
        whole = np.flatnonzero(np.bincount(ring, minlength=len(self.girth)) == 0)
        left = Stretches(ring, first, first + lengths)[lengths > least]
        left += Stretches(whole, self.begin[whole], (self.begin + self.girth)[whole])
        return left[np.lexsort((left.first, left.ring))]

    def holding(self, stretches: Stretches, some: Stretches) -> Indices:
        """The index of the one, among stretches in order, that holds each of some shorter ones."""
        arc = self.begin[some.ring] + (some.middle - self.begin[some.ring]) % self.girth[some.ring]
        found, last = (
            np.searchsorted(stretches.first, arc, "right") - 1,
            np.searchsorted(stretches.ring, some.ring, "right"),
        )
        return np.where((found >= 0) & (stretches.ring[found] == some.ring), found, last - 1)

    def _cells(self, x: Floats, y: Floats) -> Indices:
        column, row = (np.floor(one / (_CELL_PIECES * self._piece)).astype(np.int64) + (1 << 30) for one in (x, y))
        return row << 32 | column


def _distinct(numbers: Indices) -> Indices:
    """Some numbers in order, and each once. `np.unique` takes ten times as long."""
    numbers.sort()
    return numbers[np.diff(numbers, prepend=-1) > 0]
