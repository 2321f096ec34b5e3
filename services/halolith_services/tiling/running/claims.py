"""How neighbouring shards, or the jobs of one server, keep from making one result at the same time."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import ClassVar
from weakref import WeakValueDictionary

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.storage.store import Store

_FIRST_PAUSE_S = 0.05
_RENEWED_S = 4.0
_STALE_S = 4 * _RENEWED_S  # after which the shard that holds a claim is taken to have died


class Claims:
    """One shard's claims. Each is a small file that lasts while its result is made. Losing one only wastes time."""

    def __init__(self, store: Store, run: str, index: int) -> None:
        self._store, self._folder, self._index = store, f"runs/{run}/claims", index

    @contextmanager
    def holding(self, name: str, cancellation: Cancellation, wait: bool) -> Iterator[bool]:
        """Hold a claim for the length of a block. If a live shard has it, `wait` for it, or else give False."""
        path, pause_s, ended = f"{self._folder}/{name}", _FIRST_PAUSE_S, threading.Event()
        while not self._store.create(path, self._stamp()):
            claim = self._store.read(path)
            is_unclear = not claim and pause_s == _FIRST_PAUSE_S  # on a disk, a new claim is empty for a moment
            if self._is_stale(claim) and not is_unclear:
                self._store.write(path, self._stamp(), durable=False)
                break
            if claim and not wait:
                yield False
                return
            cancellation.check(after_s=(pause_s := min(2 * pause_s, _RENEWED_S / 2)))

        def renew() -> None:
            while not ended.wait(_RENEWED_S):
                with suppress(OSError):  # the task's own calls will tell, if the fault lasts
                    self._store.write(path, self._stamp(), durable=False)

        (renewing := threading.Thread(target=renew, name="halolith-claim", daemon=True)).start()
        try:
            yield True
        finally:
            ended.set()
            renewing.join()
            self._store.remove(path)

    def agree_on(self, name: str, make: Callable[[], bytes]) -> bytes:
        """The data stored under a name. If there is none, all shards take that of the first to offer its own."""
        own = cache(make)
        while (data := self._store.get(name)) is None:
            own()
            with self.holding(name.replace("/", "-"), Cancellation(), wait=False) as held:
                if held and self._store.get(name) is None:
                    self._store.put(name, own())
                    return own()
            time.sleep(_RENEWED_S / 8)
        return data

    def _stamp(self) -> bytes:
        return b"%d %d" % (self._index, time.time())

    def _is_stale(self, claim: bytes | None) -> bool:
        """Whether a claim is damaged, or is old, or is this shard's own from before it was killed."""
        with suppress(ValueError):
            index, renewed_s = map(int, (claim or b"").split())
            return index == self._index or abs(time.time() - renewed_s) > _STALE_S
        return claim is not None


class Turns:
    """The claims of jobs that run in one process, so that those which need one result make it once."""

    _turns: ClassVar[WeakValueDictionary[tuple[Store, str], threading.Semaphore]] = WeakValueDictionary()

    def __init__(self, store: Store) -> None:
        self._store = store

    @contextmanager
    def holding(self, name: str, cancellation: Cancellation, wait: bool) -> Iterator[bool]:
        """Hold a claim for the length of a block. If another job has it, `wait` for it, or else give False."""
        turn = self._turns.setdefault((self._store, name), threading.Semaphore())
        while not (held := turn.acquire(timeout=_FIRST_PAUSE_S * wait)) and wait:
            cancellation.check()
        try:
            yield held
        finally:
            if held:
                turn.release()
