"""One shard of a batch run: its share of the tiles, and what it settles with its neighbours.

A shard solves its own tiles. Then it makes its own *finals*, the records and findings that the last pass reads, and
whatever those need. A final near the edge of its share also reads tiles of other shards. If they have all begun, it
makes that final at once. If one has not, it leaves the final to them, and evens that out by working ahead on what they
will need. So shards take about as long as each other, whether they run together or one after another.
"""

from __future__ import annotations

import base64
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
import scipy
from numpy.typing import NDArray

from halolith_services.tiling.flow.graph import Task
from halolith_services.tiling.flow.products import Findings
from halolith_services.tiling.flow.sections import JobFlow, Marks
from halolith_services.tiling.running.executor import Executor, OnTiles
from halolith_services.tiling.running.partition import Partition
from halolith_services.tiling.verify.findings import TileFindings

_Name = list[int]
"""A task in a stored record: the index of its product, its row and its column."""


def solve(
    job: JobFlow, executor: Executor, on_tiles: OnTiles, wanted: Iterable[Task], among: Marks | None = None
) -> None:
    """Solve a job's tiles, or those `among` some, and count them. A part's count once for each of its copies."""
    tasks, copied = list[Task](), 0
    for section in job.sections:
        grid, occupied = section.plan.grid, section.plan.occupied
        own = grid.where(among[grid] & grid.marked(occupied)) if among else occupied
        tasks += map(section.products[0], own)
        copied += len(own) * (len(section.places) - 1)
    on_tiles("empty", job.tile_count(among) - len(tasks) - copied)
    if copied:
        on_tiles("reused", copied)
    executor.solve(tasks, on_tiles, wanted, lambda task: job.plan.is_solved(task.tile))


class Shard:
    """The share `index` of `count`."""

    def __init__(self, job: JobFlow, executor: Executor, index: int, count: int) -> None:
        self._job, self._executor, self._graph, self._store = job, executor, job.graph, executor.store
        self._index, self._count, self._folder = index, count, f"runs/{job.graph.run}"
        self._partition, self._begun, self._solvers = Partition(job, count), {index}, cache(self._find_solvers)
        self._own = {grid: owners == index for grid, owners in self._partition.owners.items()}
        self.working, self._finals = self._partition.working, job.finals(self._own)
        self.tiles_total = job.tile_count(self._own)
        executor.is_own = lambda task: self._partition.owner(task) == index
        # A die's parts, or a layer's colours, may hold equal tiles anywhere, so there every task takes a claim.
        self._contested = self._wanted_by_others(self._own[job.plan.grid]) if job.plan.grid in self._own else None
        executor.is_contested = lambda task: (
            self._contested is None or not executor.is_own(task) or self._graph.key(task) in self._contested
        )

    def solve(self, on_tiles: OnTiles) -> None:
        """Solve its own tiles, and meanwhile make the finals that read no others."""
        self._store.write(f"{self._folder}/begun/{self._index}", durable=False)
        inner = (task for task in self._finals if self._solvers(task) <= {self._index})
        solve(self._job, self._executor, on_tiles, inner, self._own)

    def finish(self) -> bool:
        """Make the finals that fall to it, and store a record of them. Gives True if an earlier run of it has."""
        executor, store = self._executor, self._store
        if store.get(record := f"{self._folder}/records/{self._index}") is not None:
            return True
        inbox = f"{self._folder}/left/{self._index}"
        left = [
            self._task(name)
            for sender in store.names(inbox)
            for name in json.loads(store.get(f"{inbox}/{sender}") or "[]")
        ]
        finals = [task for task in dict.fromkeys(self._finals + left) if self._graph.key(task)]

        if waiting := self._make_due(finals):
            if self._contested is not None:
                self._contested |= self._keys_under(waiting)
            executor.make(self._affordable(executor.missing(waiting)))
            absent = defaultdict(list)
            for task in (task for task in waiting if not executor.is_stored(task)):
                for other in self._solvers(task) - self._begun:
                    absent[other].append(self._name(task))
            for other, names in absent.items():
                store.put(f"{self._folder}/left/{other}/{self._index}", json.dumps(names).encode())
            self._make_due(waiting)  # one that has begun meanwhile may have missed what was left to it

        made = list(filter(executor.is_stored, finals))
        checks = {self._graph.key(task): task for task in made if isinstance(task.product, Findings)}
        findings = (
            base64.b64encode((one or TileFindings()).encode()).decode() for one in executor.read(list(checks.values()))
        )
        keys = [(self._name(task), self._graph.key(task)) for task in made]
        store.put(record, json.dumps({"keys": keys, "findings": dict(zip(checks, findings, strict=True))}).encode())
        return False

    def roll_call(self) -> set[int]:
        """Say that it has ended, and learn which shards have.

        The shards are the leaves of a binary tree, in which each file lists those under it that have ended. After
        writing a file, a shard reads the two below it again, so the last to write it has left out none.
        """

        def read(level: int, index: int) -> int:
            return int(self._store.get(f"{self._folder}/ended/{level}-{index}") or b"0", 16)

        def write(level: int, bits: int) -> None:
            self._store.put(f"{self._folder}/ended/{level}-{self._index >> level}", b"%x" % bits)

        write(0, bits := 1 << self._index)
        for level in range((self._count - 1).bit_length()):
            own, written = self._index >> level, 0
            bits |= read(level, own ^ 1)
            while bits != written:
                write(level + 1, written := bits)
                bits |= read(level, own) | read(level, own ^ 1)
        return {index for index in range(self._count) if bits >> index & 1}

    def gather(self) -> tuple[dict[Task, str], dict[str, bytes]]:
        """What the shards' records hold: the keys of the finals that were made, and the findings under those keys."""
        keys, findings = dict[Task, str](), dict[str, bytes]()
        for index in sorted(self.working):
            if data := self._store.get(f"{self._folder}/records/{index}"):
                record = json.loads(data)
                keys.update((self._task(name), key) for name, key in record["keys"])
                findings.update({key: base64.b64decode(text) for key, text in record["findings"].items()})
        return keys, findings

    def _make_due(self, finals: list[Task]) -> list[Task]:
        """Make the finals that read only tiles of shards that have begun. Gives the others, the nearest first."""
        others = set[int]().union(*map(self._solvers, finals)) - self._begun
        self._begun.update(other for other in others if self._store.exists(f"{self._folder}/begun/{other}"))
        absent = {task: len(self._solvers(task) - self._begun) for task in finals}
        self._executor.make(self._executor.missing(task for task in finals if not absent[task]))
        return sorted(filter(absent.__getitem__, finals), key=absent.__getitem__)

    def _affordable(self, tasks: Iterable[Task]) -> Iterator[Task]:
        """The first of some tasks, up to the point where this shard has done as much as the mean."""
        left_s = self._partition.mean_cost_s - self._executor.spent_s
        for task in tasks:
            if left_s < task.cost_s / 2:
                return
            left_s -= task.cost_s
            yield task

    def _wanted_by_others(self, own: NDArray[np.bool_]) -> set[str]:
        """The keys of all that other shards' finals need near its `own` tiles, and of repeats, which lie anywhere."""
        plan, owners = self._job.plan, self._partition.owners

        def finals_over(tiles: NDArray[np.bool_], are_own: bool) -> set[Task]:
            under = {grid: tiles if grid is plan.grid else grid.summed_under(plan.grid, tiles) > 0 for grid in owners}
            return set(
                self._job.finals({grid: under[grid] & ((owners[grid] == self._index) == are_own) for grid in owners})
            )

        wanted, near, seen = finals_over(plan.grid.marked(plan.repeating), True), own, set[Task]()
        while True:  # outwards by rings, as far as any final reads a tile of its own
            near = scipy.ndimage.maximum_filter(near, 3)
            ring = finals_over(near, False) - seen
            if not (reading := {task for task in ring if self._index in self._solvers(task)}):
                return self._keys_under(wanted)
            seen |= ring
            wanted |= reading

    def _keys_under(self, tasks: Iterable[Task]) -> set[str]:
        """The keys of some tasks, and of all that they read through however many stages."""
        keys, waiting = {""}, list(tasks)
        while waiting:
            if (key := self._graph.key(task := waiting.pop())) not in keys:
                keys.add(key)
                waiting += self._graph.inputs(task)
        return keys

    def _find_solvers(self, task: Task) -> frozenset[int]:
        """The shards that solve the tiles which a task reads, through however many stages."""
        if not self._graph.key(task):
            return frozenset()
        if self._job.is_solving(task) and (owner := self._partition.owner(task)) is not None:
            return frozenset([owner])
        return frozenset().union(*map(self._solvers, self._graph.inputs(task)))

    def _name(self, task: Task) -> _Name:
        return [self._graph.index[task.product], task.tile.row, task.tile.column]

    def _task(self, name: _Name) -> Task:
        return (product := self._graph.products[name[0]])(product.grid.at(*name[1:]))
