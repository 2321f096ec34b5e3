"""Running steps, each situation once. What has been done is marked in the job folder, for others and for next time."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from typing import Literal

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.machine import release_memory
from halolith_services.tiling.pipeline.partition import share_of
from halolith_services.tiling.pipeline.step import Inputs, Made, Step, Work
from halolith_services.tiling.pipeline.workers import Crew
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.grid import Tile
from halolith_services.tiling.tiles.parallel import OnProgress, over_tiles

Outcome = Literal["solved", "reused", "empty"]
OnTiles = Callable[[Outcome, int], None]
"""Takes a number of tiles of the first step."""

_NAME_DIGITS = 24
_BACKLOG = 4096  # results wait in the store, so a long queue costs only their keys


@dataclass(frozen=True)
class Shard:
    index: int = 0
    count: int = 1


class Schedule:
    """A shard solves its share of the first step, and then does whatever else is ready and unclaimed. It never waits.

    Each looks at the marks again after its last write. So of two shards that finish together, one sees all.
    """

    def __init__(self, work: Work, store: Store, crew: Crew, shard: Shard = Shard()) -> None:
        self._work, self._store, self._crew, self._shard = work, store, crew, shard
        self._situations: dict[Step, dict[Tile, str]] = {step: {} for step in work.steps}
        self._made: dict[Step, dict[str, str | None]] = {step: {} for step in work.steps}
        self._places = cache(lambda step: set(step.places))
        self._left_to_others: set[str] = set()

        first = work.steps[0]
        groups = self._ready(first)
        self.distinct = [tiles[0] for tiles in groups.values()]
        """One tile for each situation of the first step."""
        own = set(share_of(self.distinct, shard.index, shard.count))
        self._share = {situation: tiles for situation, tiles in groups.items() if tiles[0] in own}
        self._empty = len(range(shard.index, len(first.grid) - len(first.places), shard.count))
        self.tiles_in_share = self._empty + sum(map(len, self._share.values()))

    def run(self, on_tiles: OnTiles, on_progress: OnProgress, cancellation: Cancellation) -> bool:
        """Whether all the work is done, by whichever shard."""
        first, *later = self._work.steps
        on_tiles("empty", self._empty)

        def count(made: Made, tiles: int) -> None:
            on_tiles("empty" if made.key is None else "reused" if made.reused else "solved", 1)
            on_tiles("empty" if made.key is None else "reused", tiles - 1)

        self._take_marks(first, checking=self._share)
        for situation in self._share.keys() & self._made[first].keys():
            count(Made(self._made[first][situation], reused=True), len(self._share[situation]))
        self._do(first, self._share, count, on_progress, cancellation)
        while True:
            did = False
            for step in self._work.steps if self._shard.count > 1 else later:
                ready = self._ready(step)
                self._take_marks(step, checking=ready if self._shard.count == 1 else ())
                if step is not first:
                    did |= self._do(step, ready, lambda made, tiles: None, on_progress, cancellation)
            if not did or self._shard.count == 1:
                return all(self._known(step, tile) for step in self._work.steps for tile in step.places)

    def results(self, step: Step) -> dict[Tile, str]:
        keys = ((tile, self._result(step, tile)) for tile in step.places)
        return {tile: key for tile, key in keys if key}

    def _ready(self, step: Step) -> dict[str, list[Tile]]:
        """The tiles whose inputs are known, by their situations. One with nothing to work on has an empty one."""
        groups, situations = defaultdict(list), self._situations[step]
        for tile in step.places:
            if tile not in situations and (inputs := self._inputs(step, tile)) is not None:
                idle = step.source and not inputs and not step.NEEDS_NO_INPUT
                situations[tile] = "" if idle else step.situation(tile, inputs)[:_NAME_DIGITS]
            if situations.get(tile):
                groups[situations[tile]].append(tile)
        return groups

    def _inputs(self, step: Step, tile: Tile) -> Inputs | None:
        """None while any is not known."""
        if (source := step.source) is None:
            return {}
        needed = [one for one in step.needs(tile) if one in self._places(source)]
        if not all(self._known(source, one) for one in needed):
            return None
        return {one: key for one in needed if (key := self._result(source, one))}

    def _known(self, step: Step, tile: Tile) -> bool:
        situation = self._situations[step].get(tile)
        return situation == "" or situation in self._made[step]

    def _result(self, step: Step, tile: Tile) -> str | None:
        return self._made[step].get(self._situations[step][tile])

    def _take_marks(self, step: Step, checking: Collection[str]) -> None:
        for name in self._store.marks(self._folder(step)):
            situation, _, key = name.partition(".")
            if situation not in self._made[step] and (not key or situation not in checking or step.holds(key)):
                self._made[step][situation] = key or None

    def _do(
        self,
        step: Step,
        groups: dict[str, list[Tile]],
        on_made: Callable[[Made, int], None],
        on_progress: OnProgress,
        cancellation: Cancellation,
    ) -> bool:
        """Whether anything was done."""
        made, folder = self._made[step], self._folder(step)
        todo = [tiles[0] for name, tiles in groups.items() if name not in made and name not in self._left_to_others]

        def work(tile: Tile, cancellation: Cancellation) -> None:
            situation = self._situations[step][tile]
            if step.source and not self._claimed(situation):
                return
            result = self._crew.run(self._work, step, tile, self._inputs(step, tile) or {}, cancellation)
            self._store.mark(folder, f"{situation}.{result.key}" if result.key else situation)
            made[situation] = result.key
            on_made(result, len(groups[situation]))

        if step.model:  # the largest first, so that no core is left alone with one at the end
            todo.sort(key=lambda tile: -math.prod(tile.window.shape))
        self._crew.expect(step, todo)
        finished = over_tiles(step.grid, todo, work, lambda: self._crew.at_once(step), cancellation, _BACKLOG)
        for done, _ in enumerate(finished, start=1):
            on_progress(step.NAME, done, len(todo))
        if len(todo) > 1:
            release_memory()
        return bool(todo)

    def _claimed(self, situation: str) -> bool:
        """Two shards may still both claim it, which only wastes time. One that is killed finds its claims again."""
        if self._shard.count == 1:
            return True
        folder, own = f"runs/{self._work.run}/claims", str(self._shard.index).encode()
        if self._store.marked(folder, situation) not in (None, own):
            self._left_to_others.add(situation)
            return False
        self._store.mark(folder, situation, own)
        return True

    def _folder(self, step: Step) -> str:
        return marks_folder(self._work.run, self._work.steps.index(step))


def marks_folder(run: str, step: int) -> str:
    return f"runs/{run}/{step}"
