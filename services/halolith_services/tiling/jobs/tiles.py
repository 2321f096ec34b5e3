"""Getting windows solved, once each: whatever has been solved before comes from the job folder."""

from __future__ import annotations

import hashlib
import threading
from typing import Literal
from weakref import WeakValueDictionary

import numpy as np

from halolith.errors import HalolithError
from halolith.wire import Raster
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.grid import TilePlace
from halolith_services.tiling.orders import Order
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.store import Store
from halolith_services.tiling.task import Task

Outcome = Literal["solved", "reused", "empty"]


class TileSolver:
    def __init__(self, task: Task, store: Store, peers: Peers) -> None:
        self._task, self._store, self._peers = task, store, peers
        self._solving: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()
        self._lock = threading.Lock()

    def at_once(self) -> int:
        """One more than can be solved, so that the next is ready."""
        return self._peers.replicas.capacity(self._task.spec.model.name) + 1

    def ensure(self, tile: TilePlace, cancellation: Cancellation) -> tuple[str | None, Outcome]:
        """See that a tile is in the store, and give its key: None for an empty one."""
        target = self._task.target(tile.window)
        if target is None:
            return None, "empty"
        order = self._task.order(tile.window, self._task.grid.kept(tile), target, self._task.rim_px)
        return self._ensure(order, cancellation)

    def load(self, tile: TilePlace, key: str, cancellation: Cancellation) -> Raster:
        if (values := self._store.get_tile(key)) is not None:
            return values
        self.ensure(tile, cancellation)  # it was damaged, or swept away, since it was stored
        return self.fetch(key)

    def solve_again(self, place: TilePlace, mask: Raster, editable: Raster, cancellation: Cancellation) -> Raster:
        """The core of `place`. Both rasters cover its window."""
        target = self._task.target(place.window)
        order = self._task.order(place.window, place.core, np.zeros_like(mask) if target is None else target)
        return self.fetch(self._ensure(order.mending(mask, editable), cancellation)[0])

    def keep(self, values: Raster) -> str:
        """Store any pixels, so that they need not stay in memory. Gives their key."""
        key = hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()
        self._store.put_tile(key, values)
        return key

    def fetch(self, key: str) -> Raster:
        if (values := self._store.get_tile(key)) is None:
            raise HalolithError(f"the tile {key[:16]} does not read back from the job folder: check the disk")
        return values

    def _ensure(self, order: Order, cancellation: Cancellation) -> tuple[str, Outcome]:
        key = order.key()
        with self._lock:
            turn = self._solving.setdefault(key, threading.Semaphore())
        with turn:
            if self._store.has_tile(key):
                return key, "reused"
            self._store.put_tile(key, self._peers.correct(order, cancellation))
        return key, "solved"
