"""Making the results that are wanted, and whatever they need that the job folder lacks."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import chain, repeat
from typing import Any, Literal

from halolith.errors import LostError
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.machine import release_memory
from halolith_services.tiling.flow.graph import Task
from halolith_services.tiling.running.claims import Claims, Turns
from halolith_services.tiling.running.results import Results, path_of
from halolith_services.tiling.running.schedule import Pending, when_ready
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.tiles.parallel import OnProgress, in_order, naming

Outcome = Literal["solved", "reused", "empty"]
OnTiles = Callable[[Outcome, int], None]
"""Takes a number of tiles of the first stage."""
OnSettled = Callable[[bool], None]
"""Takes whether a result had to be made."""

_READS_AT_ONCE = 16


class Executor:
    """Runs each distinct task of a graph once, as soon as its inputs exist.

    Work that waits for a model has a pool of its own, beside that for polygon work. Results wait in the job folder, so
    memory holds only the tasks that are running, and the keys of the rest.
    """

    def __init__(self, results: Results, workers: Workers, on_progress: OnProgress, cancellation: Cancellation) -> None:
        self.graph, self.store, self._results, self._workers = results.graph, results.store, results, workers
        self._on_progress, self.cancellation, self._stored = on_progress, cancellation, {""}
        self.claims: Claims | Turns = Turns(self.store)
        """How it shares tasks with whoever else needs them."""
        self.is_own: Callable[[Task], bool] = lambda task: True
        self.is_contested: Callable[[Task], bool] = lambda task: True
        """Whether anyone else may make a task's result. If not, it takes no claim."""
        self._stages = {stage: at for at, stage in enumerate(self.graph.stages)}
        self.spent_s = 0.0
        """The estimated cost of what it has made."""

    def solve(
        self, tasks: Iterable[Task], on_tiles: OnTiles, wanted: Iterable[Task], is_solved: Callable[[Task], bool]
    ) -> None:
        """Run the first task of some tiles, and count them. A stored result counts only if it is sound.

        One that is made with nothing solved counts as reused. Whatever the `wanted` results need is made meanwhile.
        """
        keys = set[str]()

        def distinct() -> Iterator[tuple[Task, OnSettled | None]]:
            counts = Counter[Outcome]()
            for task in sorted(tasks, key=self._rank):
                if not (key := self.graph.key(task)) or key in keys:
                    counts["reused" if key else "empty"] += 1
                else:
                    keys.add(key)
                    yield from zip(self.missing(self.graph.inputs(task), keys), repeat(None))
                    yield task, partial(count, task)
            for outcome, number in counts.items():
                on_tiles(outcome, number)

        def count(task: Task, made: bool) -> None:
            on_tiles("solved" if made and is_solved(task) else "reused", 1)

        self._run(chain(distinct(), zip(self.missing(wanted, keys), repeat(None))))

    def is_stored(self, task: Task) -> bool:
        """Whether a task's result is in the job folder, or it has nothing to do."""
        if (key := self.graph.key(task)) not in self._stored and self.store.exists(path_of(task.product, key)):
            self._stored.add(key)
        return key in self._stored

    def missing(self, wanted: Iterable[Task], seen: set[str] | None = None) -> Iterator[Task]:
        """The distinct tasks that must run for some results to be stored, each after those that it reads."""
        seen = set() if seen is None else seen
        for task in wanted:
            self.cancellation.check()
            if (key := self.graph.key(task)) not in seen:
                seen.add(key)
                if not self.is_stored(task):
                    yield from self.missing(self.graph.inputs(task), seen)
                    yield task

    def make(self, tasks: Iterable[Task]) -> None:
        """Run some tasks, as `missing` gives them. Those that another shard or job is running are waited for."""
        self._run(zip(tasks, repeat(None)))

    def read(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """The results of some tasks, in order. One that is missing or damaged is made again."""

        def load(task: Task, cancellation: Cancellation) -> Any:
            with naming(task.product.grid, task.tile):
                try:
                    return self._results.load(task.product, self.graph.key(task))
                except LostError:
                    self._make(task, cancellation)
                    return self._results.load(task.product, self.graph.key(task))

        return in_order(tasks, load, lambda: _READS_AT_ONCE, self.cancellation)

    def _run(self, tasks: Iterable[tuple[Task, OnSettled | None]]) -> None:
        """Run tasks, and show the progress of the earliest stage that has not ended, unless its tasks are counted."""
        listed, ended, is_listed = defaultdict[int, list[Task]](list), Counter[int](), False
        counted = set[int]()

        def pending() -> Iterator[Pending]:
            nonlocal is_listed
            for task, count in tasks:
                rank, inputs = self._rank(task), set(map(self.graph.key, self.graph.inputs(task)))
                listed[rank[0]].append(task)
                counted.update(rank[:1] if count else ())
                yield Pending(
                    rank, self.graph.key(task), inputs, task.product.model, partial(self._settle, task, count)
                )
            for own in listed.values():
                self._workers.expect(own[0].product, [task.tile for task in own])
            is_listed = True

        for one in when_ready(pending(), self._workers.at_once, self.cancellation):
            stage = one.rank[0]
            is_earliest = all(ended[earlier] == len(own) for earlier, own in listed.items() if earlier < stage)
            ended[stage] += 1
            if is_listed and is_earliest and stage not in counted:
                self._on_progress(listed[stage][0].product.stage, ended[stage], len(listed[stage]))
            if is_listed and ended[stage] == len(listed[stage]) > 1:
                release_memory()

    def _rank(self, task: Task) -> tuple[int, int, bool, int, int]:
        """Earlier stages first, and its own tasks first. A stage sweeps the long way, for the next to follow."""
        product, tile = task
        place = (
            (tile.column, tile.row) if len(product.grid.columns) > len(product.grid.rows) else (tile.row, tile.column)
        )
        return self._stages[product.stage], self.graph.index[product], not self.is_own(task), *place

    def _settle(self, task: Task, count: OnSettled | None, wait: bool, cancellation: Cancellation) -> bool:
        """See that a result is stored, unless another is at it and this is not to `wait`.

        A task that is counted may be stored already. Any other was found missing.
        """
        key, is_contested = self.graph.key(task), self.is_contested(task)
        claim = self.claims.holding(key, cancellation, wait) if is_contested else nullcontext(True)
        with naming(task.product.grid, task.tile), claim as held:
            if held:
                if made := not (count or is_contested) or self.store.get(path_of(task.product, key)) is None:
                    self._make(task, cancellation)
                self._stored.add(key)
                if count:
                    count(made)
        return held

    def _make(self, task: Task, cancellation: Cancellation) -> None:
        """Run one task. If an input is missing or damaged, that is made again first."""
        input_keys = list(map(self.graph.key, inputs := self.graph.inputs(task)))
        try:
            self._workers.run(self._results, task, input_keys, cancellation)
        except LostError:
            for one, key in zip(inputs, input_keys, strict=True):
                if key and self.store.get(path_of(one.product, key)) is None:
                    self._make(one, cancellation)
            self._workers.run(self._results, task, input_keys, cancellation)
        self.spent_s += task.cost_s
