"""Working on many tiles at once while taking their results in order."""

from __future__ import annotations

import contextvars
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

from halolith.contract.status import error_named
from halolith.errors import CancelledError, HalolithError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.cancellation import Cancellation, current_cancellation
from halolith_services.runtime.logs import on_notice
from halolith_services.tiling.tiles.grid import Grid, GridTile

T = TypeVar("T")
Item = TypeVar("Item")

OnProgress = Callable[[str, int, int], None]
"""Takes the name of a step, its parts that are done, and its parts in all."""

HEARTBEAT_S = 15.0
"""A stream says again where it stands after this long. Proxies reset one that is silent for a minute."""

MAX_THREADS = 512


def reporting(work: Callable[[OnProgress], T], response: Callable[..., T]) -> Iterator[T]:
    """A stream with a `response` for each report or notice of some `work`, and then the one that it gives."""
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
            yield response(progress=latest)
            latest = pb.Progress(step=latest.step, done=latest.done, total=latest.total)
        yield result.result()


@contextmanager
def naming(grid: Grid, tile: GridTile) -> Iterator[None]:
    """Have any failure within the block say which tile it was in."""
    try:
        yield
    except CancelledError:
        raise
    except HalolithError as error:
        raise error_named(error.STATUS, f"{grid.describe(tile)}: {error}", error.field) from None


def over_tiles(
    grid: Grid,
    tiles: Iterable[GridTile],
    work: Callable[[GridTile, Cancellation], T],
    at_once: Callable[[], int],
    cancellation: Cancellation,
) -> Iterator[T]:
    """The same as `in_order` for some tiles of a grid. A failure says which tile it was in."""

    def named(tile: GridTile, own: Cancellation) -> T:
        with naming(grid, tile):
            return work(tile, own)

    return in_order(tiles, named, at_once, cancellation)


def in_order(
    items: Iterable[Item],
    work: Callable[[Item, Cancellation], T],
    at_once: Callable[[], int],
    cancellation: Cancellation,
) -> Iterator[T]:
    """What `work` gives for each item, in order. At most `at_once()` are running or waiting to be taken."""
    own = Cancellation()

    def run(item: Item) -> T:
        current_cancellation.set(own)
        return work(item, own)

    ahead: deque[Future[T]] = deque()
    with ThreadPoolExecutor(MAX_THREADS, "halolith-tile") as pool, cancellation.calling(own.cancel):
        try:
            for item in items:
                cancellation.check()
                ahead.append(pool.submit(contextvars.copy_context().run, run, item))
                while len(ahead) >= max(at_once(), 1):
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            own.cancel()
