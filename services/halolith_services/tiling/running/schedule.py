"""Running tasks as soon as their inputs exist, so many at a time in each pool."""

from __future__ import annotations

import contextvars
import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from graphlib import TopologicalSorter
from typing import TypeVar

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.tiles.parallel import MAX_THREADS

Pool = TypeVar("Pool", bound=Hashable)


def when_ready(
    inputs: Mapping[int, Sequence[int]],
    pool_of: Callable[[int], Pool],
    room_in: Callable[[Pool], int],
    work: Callable[[int, bool, Cancellation], bool],
    cancellation: Cancellation,
) -> Iterator[int]:
    """Do the `work` for each task after that for its `inputs`, and give each task as it ends.

    Tasks are numbers. Of those that are ready in a pool, the lowest goes first. Work may put a task off by giving
    False. It is asked again, and told to wait, once its pool has nothing else to do. The first failure stops the rest.
    """
    sorter, own = TopologicalSorter(inputs), Cancellation()
    ready: defaultdict[Pool, list[tuple[bool, int]]] = defaultdict(list)
    running: dict[Future[bool], int] = {}
    sorter.prepare()
    with ThreadPoolExecutor(MAX_THREADS, "halolith-task") as threads, cancellation.calling(own.cancel):
        try:
            while sorter.is_active():
                cancellation.check()
                for task in sorter.get_ready():
                    heapq.heappush(ready[pool_of(task)], (False, task))
                busy = Counter(map(pool_of, running.values()))
                for pool, waiting in ready.items():
                    for _ in range(min(max(room_in(pool), 1) - busy[pool], len(waiting))):
                        was_put_off, task = heapq.heappop(waiting)
                        running[threads.submit(contextvars.copy_context().run, work, task, was_put_off, own)] = task
                for ended in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                    task = running.pop(ended)
                    if ended.result():
                        sorter.done(task)
                        yield task
                    else:
                        heapq.heappush(ready[pool_of(task)], (True, task))
        finally:
            own.cancel()
