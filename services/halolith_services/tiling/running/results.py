"""Running one task, from the job folder and into it."""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from halolith.errors import LostError, require
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.cancellation import Cancellation, current_cancellation
from halolith_services.tiling.calls.model import Pixels
from halolith_services.tiling.flow.graph import Graph, Product, Task
from halolith_services.tiling.storage.store import Store

_HELD = 12  # of a product: what a tile's neighbourhood reads, and the next column
_MOST_ALIKE = 4  # products of one stage that are read together. A die's parts take their turns
_SMALL_BYTES, _ALL_SMALL_BYTES = 8 << 10, 32 << 20


class Results:
    """The results of one graph in the job folder, by their keys. The last few of each product stay in memory.

    So do the small ones that it makes, such as the many seams that need no mending. Each would cost a request to read.
    """

    def __init__(self, graph: Graph, store: Store) -> None:
        self.graph, self.store = graph, store
        stages = Counter(product.stage for product in graph.products)
        self._held = {stage: OnceCache[Any]("results", _HELD * min(n, _MOST_ALIKE)) for stage, n in stages.items()}
        self._small, self._small_bytes = dict[str, bytes](), 0

    def make(self, task: Task, input_keys: Sequence[str], cancellation: Cancellation) -> str:
        """Run a task on the results with these keys, and store what it gives. Gives that result's key."""
        if (call := task.call()) is None:
            return ""
        require(len(input_keys) == len(call.inputs), "inputs", f"this task takes {len(call.inputs)} results")
        keys = dict(zip(call.inputs, input_keys, strict=True))
        if key := call.key(task.product.stage, keys.__getitem__):
            current_cancellation.set(cancellation)
            result = call.run(lambda one: self.load(one.product, keys[one]) if keys[one] else None)
            assert task.product.stored_as
            data = b"" if result is None else task.product.stored_as.encode(result)
            self.store.put(path_of(task.product, key), data)
            if len(data) <= _SMALL_BYTES and self._small_bytes < _ALL_SMALL_BYTES:
                self._small[key] = data
                self._small_bytes += len(data) + 2 * sys.getsizeof(key)
        return key

    def load(self, product: Product[Any], key: str) -> Any:
        """A stored result, or None if its task made nothing. Raises `LostError` if it is missing or damaged."""

        def read() -> Any:
            path = path_of(product, key)
            if (data := self._small[key] if key in self._small else self.store.get(path)) is None:
                raise LostError(f"{path} is gone from the job folder, or damaged: check the storage")
            return product.stored_as.decode(data) if data and product.stored_as else None

        with suppress(LostError):  # it may come from another thread's read, begun before the result was made again
            return self._held[product.stage].get(key, read)
        return read()


def path_of(product: Product[Any], key: str) -> str:
    """Where in the job folder a result lies."""
    require(re.fullmatch("[0-9a-f]{64}", key), "inputs.key", f"{key[:70]!r} is not the key of a result")
    return f"{'tiles' if product.stored_as is Pixels else 'pieces'}/{key[:2]}/{key}"
