"""A layer's shapes as the pieces of a colouring problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import networkx as nx
import numpy as np

from halolith.contract.moves import Floats
from halolith_services.geometry.types import Box, Polygon
from halolith_services.tiling.colouring.nearness import Nearness
from halolith_services.tiling.colouring.problem import ConflictGraph, Pair, Penalty
from halolith_services.tiling.colouring.stitches import Cut, cut

_MOST_ALIKE = 8  # earlier near pairs of the same two shapes, which a pair may be one conflict with


@dataclass(frozen=True)
class LayerPieces:
    """The polygons that each get one colour. Lengths are in their units."""

    polygons: Sequence[Polygon]
    shape: Sequence[int]
    """The index of the shape that each is a part of."""
    joints: Mapping[Pair, Box]
    """The places where two may be stitched."""
    fixed: Mapping[int, int]
    count: int
    """Of colours."""
    least: float
    """The least space within a colour."""

    def cuts(self, shapes: Collection[int], overlap: float) -> Iterator[tuple[int, Cut]]:
        """Some whole shapes, each cut wherever it may be stitched. Those with the fewest neighbours come first."""
        beside = defaultdict[int, list[Polygon]](list)
        for one, other in self.near.pairs[:, self.near.too_near].T.tolist():
            beside[one].append(self.polygons[other])
            beside[other].append(self.polygons[one])
        for at in sorted(shapes, key=lambda at: len(beside[at])):
            yield at, cut(self.polygons[at], beside[at], self.least, overlap)

    def with_cuts(self, cuts: Mapping[int, Cut]) -> LayerPieces:
        """The same shapes, with some of them in pieces."""
        polygons, owners, joints, fixed = list[Polygon](), list[int](), dict[Pair, Box](), dict[int, int]()
        for at, shape in enumerate(self.polygons):
            own = cuts.get(at) or Cut([shape], {})
            joints |= {(len(polygons) + one, len(polygons) + other): box for (one, other), box in own.joints.items()}
            fixed |= {len(polygons): self.fixed[at]} if at in self.fixed else {}
            polygons += own.pieces
            owners += [at] * len(own.pieces)
        return LayerPieces(polygons, owners, joints, fixed, self.count, self.least)

    @cached_property
    def near(self) -> Nearness:
        """The pieces that crowd each other."""
        return Nearness.of(self.polygons, self.least)

    @property
    def crowding(self) -> Floats:
        """What each near pair costs if it has one colour. Pieces of one shape cost nothing."""
        one, other = np.array(self.shape, np.int64)[self.near.pairs]
        return self.near.crowding * (one != other)

    @cached_property
    def problem(self) -> ConflictGraph:
        """A term for each two pieces that are too near, and for each joint."""
        joined, earlier = nx.Graph(list(self.joints)), defaultdict[Pair, list[Pair]](list)

        @cache
        def run(one: int, other: int) -> tuple[Pair, ...]:
            return () if one == other else tuple(pairwise(nx.shortest_path(joined, one, other)))

        terms = [Penalty("stitch", pair) for pair in self.joints]
        for one, other in self.near.pairs[:, self.near.too_near].T.tolist():
            if (one, other) not in self.joints:
                alike = earlier[self.shape[one], self.shape[other]]
                runs = [run(first, one) + run(second, other) for first, second in alike[-_MOST_ALIKE:]]
                runs += [run(one, other)] if self.shape[one] == self.shape[other] else []
                terms.append(Penalty("conflict", (one, other), tuple(runs)))
                alike.append((one, other))
        return ConflictGraph(self.count, tuple(terms), self.fixed)
