"""A cache for things that are costly to make."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Generic, TypeVar

from halolith_services.runtime import metrics

T = TypeVar("T")


class OnceCache(Generic[T]):
    """Keeps the values last used. Of several threads that want one key, one builds and the others wait."""

    def __init__(self, name: str, capacity: int) -> None:
        self._name, self._capacity = name, capacity
        self._entries: OrderedDict[Hashable, Future[T]] = OrderedDict()
        self._lock = threading.Lock()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        mine: Future[T] = Future()
        with self._lock:
            entry = self._entries.setdefault(key, mine)
            self._entries.move_to_end(key)
            while len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
        metrics.cache_lookups.labels(self._name, "miss" if entry is mine else "hit").inc()
        if entry is mine:
            try:
                entry.set_result(build())
            except BaseException as error:
                with self._lock:
                    self._entries.pop(key, None)
                entry.set_exception(error)
        return entry.result()

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
