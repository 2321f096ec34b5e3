"""Running one job: rasterise, look up or solve, store, stitch."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import IO, Literal
from weakref import WeakValueDictionary

from halolith.errors import HalolithError
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import TilePlace
from halolith_services.tiling.jobs.records import digest_of
from halolith_services.tiling.masks.blend import core_of
from halolith_services.tiling.masks.stitch import Stitcher
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.pipeline import over_tiles
from halolith_services.tiling.store import Store
from halolith_services.tiling.task import Task, tile_key

Outcome = Literal["solved", "reused", "empty"]
OnTile = Callable[[Outcome], None]

_BACKLOG = 4096  # results wait in the store, so a long queue costs only their keys


class Runner:
    def __init__(self, task: Task, store: Store, peers: Peers, on_tile: OnTile) -> None:
        self._task, self._store, self._peers, self._on_tile = task, store, peers, on_tile
        self._solving: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()
        self._lock = threading.Lock()

    def run(self, file: IO[bytes], cancellation: Cancellation) -> pb.MaskSummary | None:
        """None for a shard that leaves the stitching to a later one."""
        task = self._task
        if not task.spec.HasField("shard"):
            return self._write_mask(file, self._on_tile, cancellation)
        for _ in self._solve(map(task.grid.numbered, task.share), self._on_tile, cancellation):
            pass
        run = pb.JobSpec()
        run.CopyFrom(task.spec)
        run.shard.index = 0
        if self._store.finish_shard(digest_of(run), task.spec.shard.index) < task.spec.shard.count:
            return None
        return self._write_mask(file, lambda outcome: None, cancellation)

    def _write_mask(self, file: IO[bytes], on_tile: OnTile, cancellation: Cancellation) -> pb.MaskSummary:
        task, grid = self._task, self._task.grid
        stitcher = Stitcher(grid, task.rules, task.spec.mask, file, task.shapes.layer, task.shapes.cell.name)
        keys: dict[TilePlace, str | None] = {}

        @lru_cache(maxsize=4 if grid.blended else 0)
        def load(tile: TilePlace) -> Raster | None:
            key = keys[tile] if grid.blended else keys.pop(tile)
            if key is None:
                return None
            if (values := self._store.get_tile(key)) is None:  # damaged or swept away since it was stored
                self._ensure(tile, cancellation)
                values = self._store.get_tile(key)
            if values is None:
                raise HalolithError(f"{grid.describe(tile)} does not read back from the job folder: check the disk")
            return values

        for tile, keys[tile] in self._solve(grid, on_tile, cancellation):
            stitcher.add(tile, core_of(grid, tile, load))
        return stitcher.finish()

    def _solve(
        self, tiles: Iterable[TilePlace], on_tile: OnTile, cancellation: Cancellation
    ) -> Iterator[tuple[TilePlace, str | None]]:
        """See that each tile is in the store, and give its key: None for an empty one."""

        def work(tile: TilePlace, cancellation: Cancellation) -> str | None:
            key, outcome = self._ensure(tile, cancellation)
            on_tile(outcome)
            return key

        def at_once() -> int:  # one more than can be solved, so that the next is ready
            return self._peers.replicas.capacity(self._task.spec.model.name) + 1

        return over_tiles(self._task.grid, tiles, work, at_once, cancellation, _BACKLOG)

    def _ensure(self, tile: TilePlace, cancellation: Cancellation) -> tuple[str | None, Outcome]:
        target = self._task.target(tile)
        if target is None:
            return None, "empty"
        header = self._task.header(tile.window, self._task.grid.kept(tile))
        key = tile_key(header, target)
        with self._lock:
            turn = self._solving.setdefault(key, threading.Semaphore())
        with turn:
            if self._store.has_tile(key):
                return key, "reused"
            self._store.put_tile(key, self._peers.correct(header, target, cancellation))
        return key, "solved"
