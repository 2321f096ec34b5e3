"""Working on many tiles at once while taking their results in order."""

from __future__ import annotations

import contextvars
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

from halolith.errors import CancelledError, HalolithError
from halolith.status import error_named
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import on_notice
from halolith_services.tiling.tiles.grid import Grid, Tile

T = TypeVar("T")

OnProgress = Callable[[str, int, int], None]
"""Takes the name of a step, its parts that are done, and its parts in all."""

HEARTBEAT_S = 15.0
"""A stream says again where it stands after this long. Proxies reset one that is silent for a minute."""

_MAX_THREADS = 512


def reporting(work: Callable[[OnProgress], T]) -> Iterator[pb.Progress | T]:
    """What `work` reports, as it does so, with any notices, and then its result."""
    reports: SimpleQueue[pb.Progress | None] = SimpleQueue()

    def report(step: str, done: int, total: int) -> None:
        reports.put(pb.Progress(step=step, done=done, total=total))

    context = contextvars.copy_context()
    context.run(on_notice.set, lambda text: reports.put(pb.Progress(step="starting", total=1, notice=text)))
    with ThreadPoolExecutor(1, "halolith-call") as pool:
        result = pool.submit(context.run, work, report)
        result.add_done_callback(lambda _: reports.put(None))
        latest: pb.Progress | None = pb.Progress(step="starting", total=1)
        while True:
            with suppress(Empty):
                latest = reports.get(timeout=HEARTBEAT_S)
            if latest is None:
                break
            yield latest
            latest = pb.Progress(step=latest.step, done=latest.done, total=latest.total)
        yield result.result()


def over_tiles(
    grid: Grid,
    tiles: Iterable[Tile],
    work: Callable[[Tile, Cancellation], T],
    at_once: Callable[[], int],
    cancellation: Cancellation,
    backlog: int = 0,
) -> Iterator[tuple[Tile, T]]:
    """`work` on each tile, `at_once()` at a time, with at most `backlog` more results waiting to be taken.

    The first failure stops the rest, and names its tile.
    """
    own = Cancellation()

    def named(tile: Tile) -> T:
        try:
            return work(tile, own)
        except CancelledError:
            raise
        except HalolithError as error:
            raise error_named(error.STATUS, f"{grid.describe(tile)}: {error}", error.field) from None

    upcoming = iter(tiles)
    ordered: deque[tuple[Tile, Future[T]]] = deque()
    running: set[Future[T]] = set()
    with ThreadPoolExecutor(_MAX_THREADS, "halolith-tile") as pool, cancellation.calling(own.cancel):
        try:
            while True:
                cancellation.check()
                for future in [future for future in running if future.done()]:
                    running.remove(future)
                    future.result()
                limit = max(at_once(), 1)
                while len(running) < limit and len(ordered) < limit + backlog and (tile := next(upcoming, None)):
                    ordered.append((tile, pool.submit(contextvars.copy_context().run, named, tile)))
                    running.add(ordered[-1][1])
                if not ordered:
                    return
                if ordered[0][1].done():
                    tile, future = ordered.popleft()
                    yield tile, future.result()
                else:
                    wait(running, timeout=1, return_when=FIRST_COMPLETED)
        finally:
            own.cancel()
