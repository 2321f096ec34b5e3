"""A mask given as edges that have been moved along their normals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from halolith.contract.outline import Outline, read_outline
from halolith.errors import require
from halolith.v1 import geometry_pb2 as pb

Points = NDArray[np.complex128]
"""x + iy."""
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

CORNER_TURN = math.radians(29)
"""A gentler turn is part of a curve."""

_BEVEL_TURN = math.radians(120)  # the mitre of a sharper turn would run far out
_CHUNK_VALUES = 50_000


def counting(counts: Indices) -> tuple[Indices, Indices]:
    """For each of the things counted: whose it is, and which of theirs."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


class Edges:
    """Each edge of an outline, from its vertex to the next one round the ring."""

    def __init__(self, outline: Outline) -> None:
        self.start: Points = np.array(outline.vertices_nm, float, order="C").view(complex).ravel()
        self.following: Indices = np.arange(1, len(self.start) + 1)
        self.following[np.cumsum(outline.ring_sizes) - 1] -= outline.ring_sizes
        self.previous: Indices = np.empty_like(self.following)
        self.previous[self.following] = np.arange(len(self.start))
        self.end: Points = self.start[self.following]
        self.middle: Points = (self.start + self.end) / 2
        self.length: Floats = np.abs(self.end - self.start)
        self.direction: Points = (self.end - self.start) / np.maximum(self.length, 1e-12)
        self.normal: Points = 1j * self.direction
        self.square: NDArray[np.bool_] = abs(self.direction.real * self.direction.imag) < 1e-9
        self.turn: Floats = np.angle(self.direction * self.direction[self.previous].conj())
        """At each edge's start. It is negative at a convex corner."""
        self.at_corner: NDArray[np.bool_] = abs(self.turn) > CORNER_TURN
        self.at_jog: NDArray[np.bool_] = self.square & self.square[self.previous] & ~self.at_corner

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def levers(self) -> Points:
        """`[(end of the previous edge, start of this), (previous offset, own offset), edge]`: motion for each nm.

        Along an axis, two edges in line part at a jog. At a corner, two edges meet where their lines cross. On a
        curve they stay joined, and an edge along an axis leads, so that it stays along it.
        """
        before, none = self.previous, np.zeros(len(self))
        sine = np.where(self.at_corner & (abs(self.turn) < _BEVEL_TURN), np.sin(self.turn), np.inf)
        crossing = np.array([self.direction, -self.direction[before]]) / sine
        mitre = (self.normal + self.normal[before]) / np.maximum(1 + np.cos(self.turn), 1)
        lead = (1.0 + self.square - self.square[before]) / 2
        joined = np.where(self.at_corner, crossing, np.array([1 - lead, lead]) * mitre)
        parted = np.array([[self.normal[before], none], [none, self.normal]])
        return np.where(self.at_jog | (abs(self.turn) >= _BEVEL_TURN), parted, joined)


@dataclass(frozen=True, eq=False)
class Moves:
    fragments: Outline
    """The shapes before the moves, with their edges cut into the pieces that move."""
    offsets_nm: Floats
    """How far outwards the piece that starts at each vertex has moved."""
    assists: Outline
    """More shapes for the mask, which may abut."""

    def shifted(self, x_nm: float, y_nm: float) -> Moves:
        return Moves(self.fragments.moved(x_nm, y_nm), self.offsets_nm, self.assists.moved(x_nm, y_nm))

    def outline(self) -> Outline:
        """The fragments after their moves. Each gives two vertices, which may be equal."""
        edges = Edges(self.fragments)
        offsets = np.array([self.offsets_nm[edges.previous], self.offsets_nm])
        points = (edges.start + (edges.levers * offsets).sum(axis=1)).T.ravel()
        return Outline(np.column_stack([points.real, points.imag]), 2 * self.fragments.ring_sizes)

    def chunks(self) -> Iterator[pb.MovesChunk]:
        offsets = (self.offsets_nm[at : at + _CHUNK_VALUES] for at in range(0, len(self.offsets_nm), _CHUNK_VALUES))
        for fragments, offsets_nm, assists in zip_longest(self.fragments.chunks(), offsets, self.assists.chunks()):
            part = () if offsets_nm is None else offsets_nm.tolist()
            yield pb.MovesChunk(fragments=fragments, offsets_nm=part, assists=assists)


def read_moves(chunks: Iterable[pb.MovesChunk], field: str, max_vertices: int) -> Moves:
    whole = pb.MovesChunk()
    for chunk in chunks:
        whole.MergeFrom(chunk)
    fragments, assists = (read_outline([part], field, max_vertices) for part in (whole.fragments, whole.assists))
    offsets_nm = np.array(whole.offsets_nm)
    sound = len(offsets_nm) == len(fragments.vertices_nm) and np.isfinite(offsets_nm).all()
    require(sound, field, f"{field} must have one finite offset for each fragment")
    return Moves(fragments, offsets_nm, assists)
