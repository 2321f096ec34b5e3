"""A pool of threads that solve queued tiles, batching those of one kind."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from halolith.errors import CancelledError, HalolithError, InputError
from halolith_services.compiled.cores import lend
from halolith_services.inference.devices import NO_TORCH
from halolith_services.inference.model import Tile

log = logging.getLogger(__name__)

T = TypeVar("T")
Work = Callable[[Sequence[Tile]], list[T]]

_OUT_OF_MEMORY = re.compile("out of memory|allocate memory|bad_alloc|ALLOC_FAILED")  # as torch's allocators say it


@dataclass(eq=False)
class _Item:
    tile: Tile
    work: Work[Any]
    kind: Hashable
    is_short: bool = False
    result: Future[Any] = field(default_factory=Future)


class ModelThreads:
    """A pool of `count` threads, each of which takes up to `batch_size` queued tiles of one kind at a time.

    As many again do the short work, imaging and mending, which so never waits for a tile to be solved. If it
    `shares_cores`, the cores that are idle go to the kernels of the busy threads.
    """

    def __init__(self, count: int, batch_size: int, shares_cores: bool = False) -> None:
        self._count, self._batch_size, self._busy = count, batch_size, 0
        self._helpers = ThreadPoolExecutor(count, "halolith-help") if shares_cores else None
        self._waiting: list[_Item] = []
        self._changed = threading.Condition()
        self._closed = False
        self._threads = [
            threading.Thread(target=self._serve, args=[is_short], name="halolith-solve", daemon=True)
            for is_short in (False, True) * count
        ]
        for thread in self._threads:
            thread.start()

    def run(self, tile: Tile, work: Work[T], kind: Hashable, is_short: bool = False) -> T:
        """Queue `tile`, wait, and return what `work` gives for it. Queued tiles of one `kind` may share a call."""
        item = _Item(tile, work, kind, is_short)
        with self._changed:
            if self._closed:
                raise CancelledError("the inference server is stopping")
            self._waiting.append(item)
            self._changed.notify_all()
        return item.result.result()

    def close(self) -> None:
        """Let the threads finish all that is queued, and wait for them to end."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()
        if self._helpers:
            self._helpers.shutdown()

    def _serve(self, is_short: bool) -> None:
        if self._helpers:
            lend(self._helpers, lambda: -(-self._count // self._busy) - 1)
        while batch := self._take(is_short):
            _run_batch(batch)
            del batch
            with self._changed:
                self._busy -= 1

    def _take(self, is_short: bool) -> list[_Item]:
        with self._changed:
            while not (own := [item for item in self._waiting if item.is_short == is_short]) and not self._closed:
                self._changed.wait()
            batch = [item for item in own if item.kind == own[0].kind][: self._batch_size]
            self._waiting = [item for item in self._waiting if item not in batch]
            self._busy += bool(batch)
            return batch


def _run_batch(batch: list[_Item]) -> None:
    """Do a batch's work, and hand each caller its result or its error.

    If a batch fails, its tiles are tried alone, so that one caller's trouble is not another's.
    """
    outcome = _attempt(batch)
    if not isinstance(outcome, BaseException):
        for item, result in outcome:
            item.result.set_result(result)
    elif len(batch) == 1:
        batch[0].result.set_exception(outcome)
    else:
        if not isinstance(outcome, CancelledError):
            log.warning("a batch of tiles failed, so they are solved one at a time, which is slower: %s", outcome)
        del outcome  # its traceback holds the batch's tensors
        for item in batch:
            _run_batch([item])


def _attempt(batch: list[_Item]) -> list[tuple[_Item, Any]] | BaseException:
    try:
        if all(item.tile.cancelled.is_set() for item in batch):
            raise CancelledError("the call was cancelled")
        return list(zip(batch, batch[0].work([item.tile for item in batch]), strict=True))
    except BaseException as error:
        if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))):
            return HalolithError("the inference server ran out of memory: use smaller tiles, or fewer workers")
        if isinstance(error, ModuleNotFoundError) and error.name == "torch":
            return InputError(
                f"{NO_TORCH}, or keep to multiscale-ilt and edge-opc, with the mbmw writer and no assists"
            )
        return error
