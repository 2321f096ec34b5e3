"""Choosing, among colourings with the same conflicts and stitches, one whose colours are least crowded.

A *Kempe chain* is a linked set of pieces of two colours. Exchanging those along it changes no conflict and no stitch.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
import scipy

from halolith.contract.moves import Indices
from halolith_services.tiling.colouring.nearness import Nearness
from halolith_services.tiling.colouring.problem import ConflictGraph, cost_of

_MOST_ROUNDS = 40
_LEAST_GAIN = 1e-6


def eased(colours: Indices, problem: ConflictGraph, near: Nearness, crowding: np.ndarray) -> Indices:
    """A colouring after every exchange that helps. `crowding` is what each near pair costs if it has one colour."""
    colours, linked = colours.copy(), [term.pair for term in problem.terms]
    links, fixed = np.array(linked, np.int64).reshape(-1, 2).T, list(problem.fixed)
    _move_conflicts(colours, problem, near, crowding)
    for _ in range(_MOST_ROUNDS):
        twos = combinations(range(problem.count), 2)
        if not sum(_exchange(colours, two, links, fixed, near.pairs, crowding) for two in twos):
            break
    return colours


def _exchange(
    colours: Indices, two: tuple[int, int], links: Indices, fixed: list[int], pairs: Indices, crowding: np.ndarray
) -> int:
    """Exchange two colours along each chain that gains by it, and gains more than any chain near it. Gives how many."""
    among = np.isin(colours, two)
    links = links[:, among[links].all(axis=0)]
    graph = scipy.sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (len(colours),) * 2)
    count, chain = scipy.sparse.csgraph.connected_components(graph, directed=False)
    between = among[pairs].all(axis=0) & (chain[pairs[0]] != chain[pairs[1]])
    pairs, ends = pairs[:, between], chain[pairs[:, between]]
    change = np.where(colours[pairs[0]] == colours[pairs[1]], 1, -1) * crowding[between]
    gain = np.bincount(ends.ravel(), np.tile(change, 2), count).astype(float)
    gain[chain[fixed]] = 0
    rank, chosen = gain.argsort(kind="stable").argsort(), gain > _LEAST_GAIN
    chosen[np.where(rank[ends[0]] < rank[ends[1]], *ends)] = False
    colours[chosen[chain]] = sum(two) - colours[chosen[chain]]
    return int(chosen.sum())


def _move_conflicts(colours: Indices, problem: ConflictGraph, near: Nearness, crowding: np.ndarray) -> None:
    """Give a piece that is in a conflict another colour, if that leaves as many conflicts and less crowding."""
    own = dict(enumerate(colours.tolist()))
    both = scipy.sparse.coo_array((crowding, tuple(near.pairs)), (len(colours),) * 2)
    rows = (both + both.T).tocsr()
    for term in (one for one in problem.terms if one.kind == "conflict" and one.is_paid(own)):
        for piece in (one for one in term.pair if one not in problem.fixed):
            row = slice(*rows.indptr[piece : piece + 2])
            by_colour, costs = np.bincount(colours[rows.indices[row]], rows.data[row], problem.count), []
            for own[piece] in range(problem.count):
                costs.append((cost_of(problem.at[piece], own), by_colour[own[piece]], own[piece]))
            colours[piece] = own[piece] = min(costs)[-1]
