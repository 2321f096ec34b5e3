"""Making the results that are wanted, and whatever they need that the job folder lacks."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, Literal

from halolith.errors import LostError
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.machine import release_memory
from halolith_services.tiling.pipeline.claims import Claims, Turns
from halolith_services.tiling.pipeline.graph import Task
from halolith_services.tiling.pipeline.results import Results, path_of
from halolith_services.tiling.pipeline.workers import Workers
from halolith_services.tiling.tiles.grid import Tile
from halolith_services.tiling.tiles.parallel import OnProgress, over_tiles

Outcome = Literal["solved", "reused", "empty"]
OnTiles = Callable[[Outcome, int], None]
"""Takes a number of tiles of the first stage."""

_BACKLOG = 4096  # results wait in the store, so a long queue costs only their keys
_READS_AT_ONCE = 16


class Executor:
    """Runs a graph a stage at a time, and each distinct task once."""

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

    def solve(self, tiles: Sequence[Tile], on_tiles: OnTiles) -> None:
        """Run the first stage for some tiles, and count them. A stored result counts only if it is sound."""
        tasks = list(map(self.graph.stages[0], tiles))
        copies = Counter(map(self.graph.key, tasks))
        on_tiles("empty", copies[""])

        def count(task: Task, made: bool) -> None:
            on_tiles("solved", made)
            on_tiles("reused", copies[self.graph.key(task)] - made)

        self._run(list({key: task for task in tasks if (key := self.graph.key(task))}.values()), count)

    def is_stored(self, task: Task) -> bool:
        """Whether a task's result is in the job folder, or it has nothing to do."""
        if (key := self.graph.key(task)) not in self._stored and self.store.exists(path_of(task.stage, key)):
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
        """Run some tasks, as `missing` gives them."""
        tasks = list(tasks)
        for stage in self.graph.stages:
            own, done = [task for task in tasks if task.stage is stage], list[Task]()

            def report(task: Task, made: bool, own: list[Task] = own, done: list[Task] = done) -> None:
                done.append(task)
                self._on_progress(task.stage.name, len(done), len(own))

            self._run(own, report, are_missing=True)

    def read(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """The results of some tasks of one stage, in order. One that is missing or damaged is made again."""

        def load(tile: Tile, cancellation: Cancellation) -> Any:
            task = tasks[0].stage(tile)
            try:
                return self._results.load(task.stage, self.graph.key(task))
            except LostError:
                self._make(task, cancellation)
                return self._results.load(task.stage, self.graph.key(task))

        if tasks:
            tiles = (task.tile for task in tasks)
            yield from (
                one
                for _, one in over_tiles(tasks[0].stage.grid, tiles, load, lambda: _READS_AT_ONCE, self.cancellation)
            )

    def _run(self, tasks: list[Task], on_done: Callable[[Task, bool], None], are_missing: bool = False) -> None:
        """Run tasks of one stage. Those that another shard or job is running are waited for at the end."""
        if not tasks:
            return
        stage = tasks[0].stage

        def order(task: Task) -> tuple[bool, int, Tile]:
            """Its own first. For a model the largest first, so that no core is left alone with one at the end."""
            return not self.is_own(task), -math.prod(task.tile.window.shape) if stage.model else 0, task.tile

        tiles = [task.tile for task in sorted(tasks, key=order)]
        self._workers.expect(stage, tiles)
        for wait in (False, True):

            def work(tile: Tile, cancellation: Cancellation, wait: bool = wait) -> bool:
                key = self.graph.key(task := stage(tile))
                is_contested = self.is_contested(task)
                with self.claims.holding(key, cancellation, wait) if is_contested else nullcontext(True) as held:
                    if held:
                        if made := (are_missing and not is_contested) or self.store.get(path_of(stage, key)) is None:
                            self._make(task, cancellation)
                        self._stored.add(key)
                        on_done(task, made)
                return held

            finished = over_tiles(
                stage.grid, tiles, work, lambda: self._workers.at_once(stage), self.cancellation, _BACKLOG
            )
            tiles = [tile for tile, held in finished if not held]
        if len(tasks) > 1:
            release_memory()

    def _make(self, task: Task, cancellation: Cancellation) -> None:
        """Run one task. If an input is missing or damaged, that is made again first."""
        input_keys = list(map(self.graph.key, inputs := self.graph.inputs(task)))
        try:
            self._workers.run(self._results, task, input_keys, cancellation)
        except LostError:
            for one, key in zip(inputs, input_keys, strict=True):
                if key and self.store.get(path_of(one.stage, key)) is None:
                    self._make(one, cancellation)
            self._workers.run(self._results, task, input_keys, cancellation)
        self.spent_s += task.cost_s
