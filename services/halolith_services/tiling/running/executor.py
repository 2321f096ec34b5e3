"""Making the results that are wanted, and whatever they need that the job folder lacks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import groupby
from typing import Any, Literal

from halolith.errors import LostError
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.machine import release_memory
from halolith_services.tiling.flow.graph import Task
from halolith_services.tiling.running.claims import Claims, Turns
from halolith_services.tiling.running.results import Results, path_of
from halolith_services.tiling.running.schedule import when_ready
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.tiles.grid import GridTile
from halolith_services.tiling.tiles.parallel import OnProgress, naming, over_tiles

Outcome = Literal["solved", "reused", "empty"]
OnTiles = Callable[[Outcome, int], None]
"""Takes a number of tiles of the first stage."""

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
        self.spent_s = 0.0
        """The estimated cost of what it has made."""

    def solve(self, tiles: Sequence[GridTile], on_tiles: OnTiles, wanted: Iterable[Task]) -> None:
        """Make the first product for some tiles, and count them. A stored result counts only if it is sound.

        Whatever the `wanted` results need is made meanwhile.
        """
        tasks = list(map(self.graph.products[0], tiles))
        copies = Counter(map(self.graph.key, tasks))
        on_tiles("empty", copies[""])

        def count(task: Task, made: bool) -> None:
            on_tiles("solved", made)
            on_tiles("reused", copies[self.graph.key(task)] - made)

        counted = {key: task for task in tasks if (key := self.graph.key(task))}
        self.make([*counted.values(), *self.missing(wanted, set(counted))], dict.fromkeys(counted.values(), count))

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

    def make(self, tasks: Iterable[Task], counted: Mapping[Task, Callable[[Task, bool], None]] | None = None) -> None:
        """Run some tasks, as `missing` gives them. Those that another shard or job is running are waited for.

        A `counted` task may be stored already. Its function is told whether it had to be made.
        """
        counted, graph = counted or {}, self.graph
        ordered = sorted(tasks, key=self._order)
        numbers = {graph.key(task): number for number, task in enumerate(ordered)}
        inputs = {
            number: [numbers[key] for key in map(graph.key, graph.inputs(task)) if key in numbers]
            for number, task in enumerate(ordered)
        }
        for product, own in groupby(ordered, lambda task: task.product):
            self._workers.expect(product, [task.tile for task in own])

        def work(number: int, wait: bool, cancellation: Cancellation) -> bool:
            task = ordered[number]
            with naming(task.product.grid, task.tile):
                made = self._settle(task, task not in counted, wait, cancellation)
            if made is not None and task in counted:
                counted[task](task, made)
            return made is not None

        total = Counter(task.product for task in ordered)
        left = total.copy()
        pool_of, room_in = lambda number: ordered[number].product.model, self._workers.at_once
        for number in when_ready(inputs, pool_of, room_in, work, self.cancellation):
            product = ordered[number].product
            if product is next(iter(+left)) and ordered[number] not in counted:  # the earliest stage that has not ended
                self._on_progress(product.stage, total[product] - left[product] + 1, total[product])
            left[product] -= 1
            if not left[product] and total[product] > 1:
                release_memory()

    def read(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """The results of some tasks of one product, in order. One that is missing or damaged is made again."""

        def load(tile: GridTile, cancellation: Cancellation) -> Any:
            task = tasks[0].product(tile)
            try:
                return self._results.load(task.product, self.graph.key(task))
            except LostError:
                self._make(task, cancellation)
                return self._results.load(task.product, self.graph.key(task))

        if tasks:
            tiles = (task.tile for task in tasks)
            yield from over_tiles(tasks[0].product.grid, tiles, load, lambda: _READS_AT_ONCE, self.cancellation)

    def _order(self, task: Task) -> tuple[int, bool, int, int]:
        """Earlier stages first, and its own tasks first. A stage sweeps the long way, for the next to follow."""
        grid, tile = task.product.grid, task.tile
        place = (tile.column, tile.row) if len(grid.columns) > len(grid.rows) else (tile.row, tile.column)
        return self.graph.products.index(task.product), not self.is_own(task), *place

    def _settle(self, task: Task, was_missing: bool, wait: bool, cancellation: Cancellation) -> bool | None:
        """See that a result is stored, and give whether it had to be made. None if it is left to another."""
        key, is_contested = self.graph.key(task), self.is_contested(task)
        with self.claims.holding(key, cancellation, wait) if is_contested else nullcontext(True) as held:
            if not held:
                return None
            if made := (was_missing and not is_contested) or self.store.get(path_of(task.product, key)) is None:
                self._make(task, cancellation)
            self._stored.add(key)
            return made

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
