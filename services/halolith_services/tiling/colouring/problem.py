"""The colouring problem as a graph, and the ways to make it smaller that lose nothing.

A vertex is a *piece*: a shape, or a part of one between the places where it may be stitched.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import Literal, NamedTuple

import networkx as nx

Pair = tuple[int, int]
Colours = dict[int, int]
"""The colour of each of some pieces, from 0."""

_HUB_TERMS = 24
_FIXED = -1  # the one vertex that stands for all pieces whose colours are given


class Cost(NamedTuple):
    """What a colouring is judged by. One conflict is worse than any number of stitches."""

    conflicts: int
    stitches: int


class Penalty(NamedTuple):
    """What a colouring may pay for: two pieces that lie too near, or that meet where their shape may be stitched."""

    kind: Literal["conflict", "stitch"]
    pair: Pair
    unless: tuple[tuple[Pair, ...], ...] = ()
    """Some runs of joints. If any has no stitch, the two are one shape, or are two that another term counts."""

    @property
    def pieces(self) -> Sequence[int]:
        """All whose colours it depends on."""
        return list(dict.fromkeys(chain(self.pair, *chain(*self.unless)))) if self.unless else self.pair

    def is_paid(self, colours: Mapping[int, int]) -> bool:
        """Whether it is a conflict, or a stitch, under some colours."""
        if (colours[self.pair[0]] == colours[self.pair[1]]) == (self.kind == "stitch"):
            return False
        return not any(all(colours[one] == colours[other] for one, other in run) for run in self.unless)


def cost_of(terms: Iterable[Penalty], colours: Mapping[int, int]) -> Cost:
    """What some terms come to."""
    counts = {"conflict": 0, "stitch": 0}
    for term in terms:
        counts[term.kind] += term.is_paid(colours)
    return Cost(*counts.values())


@dataclass(frozen=True)
class ConflictGraph:
    """Some terms, to be paid as little as may be with so many colours. Some pieces' colours are `fixed`."""

    count: int
    terms: tuple[Penalty, ...]
    fixed: Mapping[int, int]

    @cached_property
    def at(self) -> dict[int, list[Penalty]]:
        """The terms of each piece that has any."""
        found = defaultdict[int, list[Penalty]](list)
        for term in self.terms:
            for piece in term.pieces:
                found[piece].append(term)
        return dict(found)

    @cached_property
    def free(self) -> list[int]:
        """The pieces whose colours are to be found."""
        return sorted(self.at.keys() - self.fixed.keys())

    @cached_property
    def hubs(self) -> set[int]:
        """The pieces with very many terms, such as power rails. What they link lies all over the layer."""
        return {piece for piece, terms in self.at.items() if len(terms) > _HUB_TERMS}

    def round(self, pieces: Iterable[int], ends: Collection[int] = ()) -> Iterator[int]:
        """Some pieces, and then all that are linked to them, the nearest first.

        No link leads on from a fixed piece, or from one of the `ends`.
        """
        seen = set(waiting := deque(dict.fromkeys(pieces)))
        while waiting:
            yield (piece := waiting.popleft())
            for term in () if piece in self.fixed or piece in ends else self.at[piece]:
                waiting += (new := [one for one in term.pieces if one not in seen])
                seen.update(new)

    def within(self, pieces: Collection[int], colours: Mapping[int, int]) -> ConflictGraph:
        """The problem of some pieces, while the others keep their colours."""
        terms = tuple(dict.fromkeys(term for piece in pieces for term in self.at[piece]))
        return ConflictGraph(
            self.count, terms, {at: colours[at] for one in terms for at in one.pieces if at not in pieces}
        )

    def peeled(self) -> tuple[ConflictGraph, list[int]]:
        """The problem without the pieces that always find a colour at no cost, and those in the order to add them."""
        gone, waiting = dict[int, None](), deque(self.free)
        while waiting:
            if (piece := waiting.popleft()) in gone or piece in self.fixed:
                continue
            own = [term for term in self.at[piece] if piece in term.pair and sum(term.pair) - piece not in gone]
            if sum(self.count - 1 if term.kind == "stitch" else 1 for term in own) < self.count:
                gone[piece] = None
                waiting += (sum(term.pair) - piece for term in own)
        terms = tuple(term for term in self.terms if gone.keys().isdisjoint(term.pair))
        return ConflictGraph(self.count, terms, self.fixed), list(gone)[::-1]

    def blocks(self) -> list[ConflictGraph]:
        """Its biconnected parts. Each either holds fixed pieces, or shares at most one piece with those before it."""

        def vertices(term: Penalty) -> list[int]:
            return list(dict.fromkeys(_FIXED if one in self.fixed else one for one in term.pieces))

        graph, rings = nx.Graph(), [(term, ring) for term in self.terms if len(ring := vertices(term)) > 1]
        graph.add_edges_from(edge for _, ring in rings for edge in pairwise([*ring, ring[0]]))
        index = {
            frozenset(edge): at for at, edges in enumerate(nx.biconnected_component_edges(graph)) for edge in edges
        }
        depth = dict[int, int]()
        for root in sorted(graph):
            depth |= {} if root in depth else nx.single_source_shortest_path_length(graph, root)
        terms, depths = defaultdict[int, list[Penalty]](list), defaultdict[int, list[int]](list)
        for term, ring in rings:
            terms[block := index[frozenset(ring[:2])]].append(term)
            depths[block] += map(depth.__getitem__, ring)
        ordered = (tuple(terms[block]) for block in sorted(terms, key=lambda block: min(depths[block])))
        return [
            ConflictGraph(self.count, own, {at: self.fixed[at] for one in own for at in one.pieces if at in self.fixed})
            for own in ordered
        ]

    def renumbered(self) -> tuple[ConflictGraph, list[int]]:
        """The same with its pieces counted from 0, so that copies of a cell give equal problems; and those pieces."""
        number = {piece: at for at, piece in enumerate(self.at)}

        def again(pair: Pair) -> Pair:
            return number[pair[0]], number[pair[1]]

        terms = tuple(
            Penalty(one.kind, again(one.pair), tuple(tuple(map(again, run)) for run in one.unless))
            for one in self.terms
        )
        return ConflictGraph(self.count, terms, {number[at]: colour for at, colour in self.fixed.items()}), list(number)
