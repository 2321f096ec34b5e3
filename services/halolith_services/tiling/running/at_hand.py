"""Running a flow that has no job folder, in this process."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.flow.graph import Graph, Product, Task
from halolith_services.tiling.tiles.grid import GridTile
from halolith_services.tiling.tiles.parallel import over_tiles

T = TypeVar("T")

_HELD = 12  # of a product: what a tile's neighbourhood reads, and the next column


def results_of(
    product: Product[T], tiles: Iterable[GridTile], at_once: Callable[[], int], cancellation: Cancellation
) -> Iterator[T]:
    """A product's results for some tiles, in order. What it reads is made on the way, and the last few are kept."""
    held = {one: OnceCache[Any]("results", _HELD) for one in Graph(*product.reads).products}

    def made(task: Task) -> Any:
        call = task.call()
        return call and call.run(lambda one: held[one.product].get(one.tile, lambda: made(one)))

    return over_tiles(product.grid, tiles, lambda tile, _: made(product(tile)), at_once, cancellation)
