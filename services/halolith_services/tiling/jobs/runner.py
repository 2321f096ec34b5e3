"""Running one job: solve the tiles, mend where they meet, write the mask, and verify what was written."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import IO

from halolith.errors import InputError
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import Raster
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import TilePlace
from halolith_services.tiling.jobs.mending import Mender
from halolith_services.tiling.jobs.records import digest_of
from halolith_services.tiling.jobs.tiles import Outcome, TileSolver
from halolith_services.tiling.masks.blend import core_of
from halolith_services.tiling.masks.canvas import Canvas, Piece
from halolith_services.tiling.masks.stitch import Stitcher
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.pipeline import OnProgress, over_tiles
from halolith_services.tiling.scoring.verify import verify
from halolith_services.tiling.store import Store
from halolith_services.tiling.task import Planner, Task

OnTile = Callable[[Outcome], None]
Solved = Iterator[tuple[TilePlace, str | None]]
"""Tiles in order, each with its key in the store: None for an empty one."""

_BACKLOG = 4096  # results wait in the store, so a long queue costs only their keys


class Runner:
    def __init__(
        self,
        task: Task,
        store: Store,
        planner: Planner,
        peers: Peers,
        on_progress: OnProgress,
        cancellation: Cancellation,
    ) -> None:
        self._task, self._store, self._planner, self._peers = task, store, planner, peers
        self._on_progress, self._cancellation = on_progress, cancellation
        self._solver = TileSolver(task, store, peers)

    def run(self, file: IO[bytes], on_tile: OnTile) -> pb.Job:
        """The fields that a job gains by succeeding. A shard that leaves the stitching to a later one gains none."""
        task = self._task
        if not task.spec.HasField("shard"):
            return self._finish(self._solve(task.grid, on_tile), file)
        for _ in self._solve(map(task.grid.numbered, task.share), on_tile):
            pass
        run = pb.JobSpec()
        run.CopyFrom(task.spec)
        run.shard.index = 0
        if self._store.finish_shard(digest_of(run), task.spec.shard.index) < task.spec.shard.count:
            return pb.Job()
        return self._finish(self._solve(task.grid, lambda outcome: None), file)

    def _solve(self, tiles: Iterable[TilePlace], on_tile: OnTile) -> Solved:
        def work(tile: TilePlace, cancellation: Cancellation) -> str | None:
            key, outcome = self._solver.ensure(tile, cancellation)
            on_tile(outcome)
            return key

        return over_tiles(self._task.grid, tiles, work, self._solver.at_once, self._cancellation, _BACKLOG)

    def _finish(self, solved: Solved, file: IO[bytes]) -> pb.Job:
        task, outcome = self._task, pb.Job()
        stitcher = Stitcher(task.grid, task.rules, task.spec.mask, file, task.shapes.layer, task.shapes.cell.name)
        for tile, core in self._mended(solved, outcome) if task.mendable else self._as_they_come(solved):
            stitcher.add(tile, core)
        outcome.mask.CopyFrom(stitcher.finish())
        if not task.spec.skip_verification:
            try:
                found = verify(
                    task, stitcher.written(), self._planner, self._peers, self._on_progress, self._cancellation
                )
                outcome.verification.CopyFrom(found)
            except InputError as error:  # the check has finer pixels than the job, and may be over a limit
                outcome.unverified_reason = str(error)
        return outcome

    def _as_they_come(self, solved: Solved) -> Iterator[tuple[TilePlace, Raster | None]]:
        grid, keys = self._task.grid, dict[TilePlace, str | None]()

        @lru_cache(maxsize=4 if grid.blended else 0)
        def load(tile: TilePlace) -> Raster | None:
            key = keys[tile] if grid.blended else keys.pop(tile)
            return None if key is None else self._solver.load(tile, key, self._cancellation)

        for tile, keys[tile] in solved:
            yield tile, core_of(grid, tile, load)

    def _mended(self, solved: Solved, outcome: pb.Job) -> Iterator[tuple[TilePlace, Raster | None]]:
        task, keys = self._task, {tile: key for tile, key in solved if key}

        def load(tile: TilePlace) -> Piece | None:
            if tile not in keys:
                return None
            return tile.core.grown(task.rim_px) & tile.window, self._solver.load(tile, keys[tile], self._cancellation)

        canvas = Canvas(task.grid, load)
        mender = Mender(task, canvas, self._solver, self._peers)
        outcome.places_mended = mender.mend(self._on_progress, self._cancellation)
        for done, tile in enumerate(task.grid, start=1):
            self._cancellation.check()
            yield tile, canvas.core(tile)
            self._on_progress("writing", done, len(task.grid))
