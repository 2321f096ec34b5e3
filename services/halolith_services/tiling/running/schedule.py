"""Running tasks as soon as their inputs exist, so many at a time in each pool."""

from __future__ import annotations

import contextvars
import heapq
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.tiles.parallel import MAX_THREADS

_TAKING_S = 0.02  # how long new tasks are taken on before those that have ended are seen to


@dataclass(order=True)
class Pending:
    """A task that has not ended. Of those that are ready in a pool, the least goes first."""

    was_put_off: bool = field(default=False, init=False)
    rank: tuple[int, ...]
    key: str
    inputs: set[str] = field(compare=False)
    """The keys of the tasks that it must wait for."""
    pool: str | None = field(compare=False)
    work: Callable[[bool, Cancellation], bool] = field(compare=False)
    """It may put itself off by giving False. It is called again with True once its pool has nothing else to do."""


def when_ready(
    tasks: Iterable[Pending], room_in: Callable[[str | None], int], cancellation: Cancellation
) -> Iterator[Pending]:
    """Run tasks, each listed after its inputs, and give each as it ends. The first failure stops the rest.

    The list may be slow to come, so the first tasks run meanwhile. An input that is not listed exists already.
    """
    upcoming, is_listed, own = iter(tasks), False, Cancellation()
    readers: dict[str, list[Pending]] = {}  # of each task that has not ended
    ready: defaultdict[str | None, list[Pending]] = defaultdict(list)
    running: dict[Future[bool], Pending] = {}

    def take_on() -> bool:
        until = time.monotonic() + _TAKING_S
        for task in upcoming:
            task.inputs = {key for key in task.inputs if key in readers}
            readers[task.key] = []
            for key in task.inputs:
                readers[key].append(task)
            queue_if_ready(task)
            if time.monotonic() > until:
                return False
        return True

    def queue_if_ready(task: Pending) -> None:
        if not task.inputs:
            heapq.heappush(ready[task.pool], task)

    with ThreadPoolExecutor(MAX_THREADS, "halolith-task") as threads, cancellation.calling(own.cancel):
        try:
            while not (is_listed := is_listed or take_on()) or readers:
                cancellation.check()
                busy = Counter(task.pool for task in running.values())
                for pool, queue in ready.items():
                    for _ in range(min(max(room_in(pool), 1) - busy[pool], len(queue))):
                        task = heapq.heappop(queue)
                        running[threads.submit(contextvars.copy_context().run, task.work, task.was_put_off, own)] = task
                for ended in wait(running, 1 if is_listed else 0, FIRST_COMPLETED).done:
                    task = running.pop(ended)
                    if not ended.result():
                        task.was_put_off = True
                        queue_if_ready(task)
                        continue
                    for reader in readers.pop(task.key):
                        reader.inputs.remove(task.key)
                        queue_if_ready(reader)
                    yield task
        finally:
            own.cancel()
