"""Exact answers, from PySAT: the best colouring by its MaxSAT solver RC2, and what forces a conflict by Glucose."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations, islice, product
from typing import NamedTuple

from pysat.examples.rc2 import RC2, RC2Stratified
from pysat.formula import WCNF, IDPool
from pysat.solvers import Solver

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.colouring.problem import Colours, ConflictGraph, Penalty

_INTERRUPT_EVERY_S = 0.02  # RC2 forgets an interrupt that comes between two of its rounds
_NEIGHBOURHOODS = (8, 24, 80, 400)  # of so many pieces, in which the cause of a conflict is looked for
_MOST_STEPS = 20_000


class Answer(NamedTuple):
    """What the solver has found."""

    colours: Colours | None
    """The best there are, or None if the time ran out."""
    least_conflicts: int
    """No colouring has fewer."""


def best(problem: ConflictGraph, until_s: float, cancellation: Cancellation) -> Answer:
    """The colouring with the fewest conflicts, and then the fewest stitches. `until_s` is on the monotonic clock."""
    formula, name, colours = WCNF(), IDPool().id, range(problem.count)
    has, hard = {piece: [name((piece, colour)) for colour in colours] for piece in problem.at}, formula.hard
    for options in has.values():
        hard += [options, *([-one, -other] for one, other in combinations(options, 2))]
    hard += ([has[piece][colour]] for piece, colour in problem.fixed.items())
    if not problem.fixed:  # colours are all alike, so the busiest piece may as well have the first, and so on
        busiest = max(problem.at, key=lambda piece: len(problem.at[piece]))
        hard += (has[piece][: at + 1] for at, piece in enumerate(islice(problem.round([busiest]), problem.count - 1)))
    for run in dict.fromkeys(run for term in problem.terms for run in term.unless):
        hard += ([-name(run), -has[one][its], has[other][its]] for (one, other), its in product(run, colours))

    weight = 1 + sum(term.kind == "stitch" for term in problem.terms)
    for index, (kind, (one, other), unless) in enumerate(problem.terms):
        excuses, sign = [name(index), *map(name, unless)], 1 if kind == "stitch" else -1
        hard += ([-has[one][its], sign * has[other][its], *excuses] for its in colours)
        formula.append([-name(index)], 1 if kind == "stitch" else weight)

    with (RC2Stratified if weight > 1 else RC2)(formula, minz=True) as solver:
        with _interrupted(solver, until_s, cancellation):
            model = solver.compute(expect_interrupt=True)
        true = set(model or ())
        found = {piece: at for piece, options in has.items() for at, one in enumerate(options) if one in true}
        return Answer(found or None, solver.cost // weight)


@contextmanager
def _interrupted(solver: RC2, until_s: float, cancellation: Cancellation) -> Iterator[None]:
    ended, woken = threading.Event(), threading.Event()

    def watch() -> None:
        woken.wait(until_s - time.monotonic())
        while not ended.wait(_INTERRUPT_EVERY_S):
            solver.interrupt()

    (watching := threading.Thread(target=watch, name="halolith-colouring", daemon=True)).start()
    try:
        with cancellation.calling(woken.set):
            yield
    finally:
        ended.set()
        woken.set()
        watching.join()
    cancellation.check()


def forcing(problem: ConflictGraph, conflict: Penalty, colours: Mapping[int, int], looks_far: bool) -> list[int]:
    """Some pieces, such as an odd cycle, that cannot be coloured without this conflict or another. None can be spared.

    It is empty if there are no such pieces nearby.
    """
    for most in _NEIGHBOURHOODS[: None if looks_far else 2]:
        near = dict.fromkeys(
            islice(problem.round(conflict.pair, problem.hubs if most < _NEIGHBOURHOODS[-1] else ()), most)
        )
        name = IDPool().id
        present = {name(piece): piece for piece in near}
        with Solver("g3") as solver:
            for piece in near:
                allowed = [problem.fixed[piece]] if piece in problem.fixed else range(problem.count)
                solver.add_clause([-name(piece), *(name((piece, colour)) for colour in allowed)])
            for term in (one for at in near for one in problem.at[at] if one.pair[0] == at and one.pair[1] in near):
                one, other = term.pair
                is_kept = term.kind == "conflict" and colours[one] != colours[other]
                for colour in range(problem.count) if is_kept or term == conflict else ():
                    solver.add_clause([-name((one, colour)), -name((other, colour))])
            if _is_impossible(solver, list(present)):
                needed = sorted(solver.get_core())
                for spared in needed[::-1]:
                    needed = rest if _is_impossible(solver, rest := [at for at in needed if at != spared]) else needed
                return [present[one] for one in needed]
    return []


def _is_impossible(solver: Solver, assumed: list[int]) -> bool:
    solver.conf_budget(_MOST_STEPS)
    return solver.solve_limited(assumed, expect_interrupt=True) is False  # which also frees the GIL
