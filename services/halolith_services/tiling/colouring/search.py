"""Colouring a whole layer's graph within a time limit: block by block, and exactly wherever the time allows."""

from __future__ import annotations

import time
from collections import ChainMap, Counter
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import NamedTuple

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.colouring.exact import best
from halolith_services.tiling.colouring.problem import Colours, ConflictGraph, Penalty, cost_of
from halolith_services.tiling.tiles.parallel import OnProgress

_FIRST_PATCH, _PATCH_WITH_HUBS = 24, 150  # pieces
_LARGE_BLOCK = 500
_PIECE_S = 0.01  # for each piece of a patch
_LEAST_SHARE = 0.05  # of the time that is left, which any block may take


class Solution(NamedTuple):
    """A colouring, and how good it is known to be."""

    colours: Colours
    least_conflicts: int
    is_best: bool
    in_conflict: list[int]
    """The pieces of every block that is left with a conflict."""


class Colourer:
    """Solves the problems of one layer. Equal blocks are solved once."""

    def __init__(self, on_progress: OnProgress, cancellation: Cancellation) -> None:
        self._on_progress, self._cancellation = on_progress, cancellation

    def solve(
        self, problem: ConflictGraph, limit_s: float, step: str, start: Mapping[int, int] | None = None
    ) -> Solution:
        """The best colouring that is found within the limit. It is no worse than any `start`."""
        until_s, (core, peeled) = time.monotonic() + limit_s, problem.peeled()
        blocks = [block.renumbered() for block in core.blocks()]
        distinct = {_key(block): (block, pieces) for block, pieces in blocks}
        left, solved = sum(len(block.terms) for block, _ in distinct.values()), dict[object, Solution]()
        for key, (block, pieces) in sorted(distinct.items(), key=lambda one: len(one[1][0].terms)):
            share = max(len(block.terms) / left, _LEAST_SHARE)
            first = None if start is None else {at: start[piece] for at, piece in enumerate(pieces)}
            solved[key] = self._block(block, share * (until_s - time.monotonic()), first)
            left -= len(block.terms)
            self._on_progress(step, len(solved), len(distinct))

        colours, found = dict(problem.fixed), [solved[_key(block)] for block, _ in blocks]
        for (_, pieces), own in zip(blocks, found, strict=True):
            shared = next((at for at, piece in enumerate(pieces) if piece in colours), None)
            turn = 0 if shared is None else colours[pieces[shared]] - own.colours[shared]
            colours |= {piece: (own.colours[at] + turn) % problem.count for at, piece in enumerate(pieces)}
        _add_greedily(problem, [*(piece for piece in core.free if piece not in colours), *peeled], colours)
        given = cost_of((one for one in core.terms if problem.fixed.keys() >= set(one.pieces)), colours).conflicts
        return Solution(
            colours,
            given + sum(one.least_conflicts for one in found),
            all(one.is_best for one in found),
            [pieces[at] for (_, pieces), own in zip(blocks, found, strict=True) for at in own.in_conflict],
        )

    def _block(self, block: ConflictGraph, limit_s: float, start: Colours | None) -> Solution:
        """Half of its time goes to a proof, and if that fails the rest goes to patches.

        Proofs with stitches are far slower. So a large block that has a `start` is patched once before.
        """
        until_s, first = time.monotonic() + limit_s, start or dict(block.fixed)
        if start and len(block.free) > _LARGE_BLOCK:
            self._patch(block, first, _FIRST_PATCH, until_s)
        left_s = until_s - time.monotonic()
        colours, least = best(block, until_s - left_s / 2, self._cancellation) if left_s > 0 else (None, 0)
        if not (is_best := colours is not None):
            order = dict.fromkeys([*block.round(block.free[:1]), *block.free])
            _add_greedily(block, [piece for piece in order if piece not in first], first)
            size = _FIRST_PATCH
            while cost_of(block.terms, first) > (least, 0) and time.monotonic() < until_s:
                size *= 1 if self._patch(block, first, size, until_s) else 2
            _drop_idle_stitches(block, first)
        cost = cost_of(block.terms, colours := colours or first)
        return Solution(colours, least, is_best or cost == (least, 0), block.free if cost.conflicts else [])

    def _patch(self, block: ConflictGraph, colours: Colours, size: int, until_s: float) -> bool:
        """Solve so many pieces round each conflict exactly, with all else held still. Gives whether that helped."""
        before, done = cost_of(block.terms, colours), set[int]()
        held = block.fixed.keys() | (block.hubs if size < _PATCH_WITH_HUBS else set())
        for term in (one for one in block.terms if one.kind == "conflict" or not before.conflicts):
            if (now_s := time.monotonic()) > until_s:
                break
            if term.is_paid(colours) and not done.issuperset(set(term.pair) - held):
                near = list(islice((at for at in block.round(term.pair, held) if at not in held), size))
                patch = block.within(dict.fromkeys(near), colours)
                colours |= best(patch, min(now_s + size * _PIECE_S, until_s), self._cancellation).colours or {}
                done.update(near[: size // 3])
        return cost_of(block.terms, colours).conflicts < 0.95 * before.conflicts


def _drop_idle_stitches(block: ConflictGraph, colours: Colours) -> None:
    """Give one side of a stitch the colour of the other, wherever that makes no conflict."""
    stitches = ConflictGraph(block.count, tuple(one for one in block.terms if one.kind == "stitch"), {})
    while True:
        before = cost_of(stitches.terms, colours)
        for one, other in (pair for term in stitches.terms for pair in (term.pair, term.pair[::-1])):
            if colours[one] != colours[other]:
                unlike = {at for at in stitches.round([one]) if colours[at] != colours[one]}
                side = dict.fromkeys(at for at in stitches.round([one], unlike) if at not in unlike)
                terms, changed = block.within(side, colours).terms, dict.fromkeys(side, colours[other])
                if cost_of(terms, ChainMap(changed, colours)) < cost_of(terms, colours):
                    colours |= changed
        if cost_of(stitches.terms, colours) == before:
            return


def _key(block: ConflictGraph) -> object:
    return block.terms, tuple(block.fixed.items())


def _add_greedily(problem: ConflictGraph, pieces: Iterable[int], colours: Colours) -> None:
    """Give each piece in turn the colour that costs least beside those that have one, and of such the rarest."""
    uses = Counter(colours.values())
    for piece in pieces:
        own = (term for term in problem.at[piece] if piece in term.pair and sum(term.pair) - piece in colours)
        terms = [Penalty(term.kind, term.pair) for term in own]
        costs = []
        for colours[piece] in range(problem.count):
            costs.append((cost_of(terms, colours), uses[colours[piece]], colours[piece]))
        colours[piece] = min(costs)[-1]
        uses[colours[piece]] += 1
