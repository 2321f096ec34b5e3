"""Arrays that are slow to make, kept on disk between runs, and shared among the shards of a batch run."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from halolith_services.optics.arrays import on_one_core
from halolith_services.runtime.cache_folder import cached
from halolith_services.runtime.keys import key_of

Arrays = dict[str, NDArray[Any]]
Share = Callable[[str, Callable[[], bytes]], bytes]
"""Gives the data that other machines have under a name. If they have none, it makes that and offers it to them."""

_shares: list[Share] = []


def from_disk_or_built(facts: Hashable, build: Callable[[], Arrays]) -> Arrays:
    """The arrays that some facts decide: those that are shared, or those in the cache, or else new ones."""
    name = key_of(facts)

    def built() -> bytes:
        with on_one_core():
            return safetensors.numpy.save({key: np.ascontiguousarray(one) for key, one in build().items()})

    def own() -> bytes:
        return cached("optics", name, built)

    data = _shares[-1](f"optics/{name}", own) if _shares else own()
    return {key: one.copy() for key, one in safetensors.numpy.load(data).items()}


@contextmanager
def sharing(share: Share) -> Iterator[None]:
    """Within a block, this process shares what it builds."""
    _shares.append(share)
    try:
        yield
    finally:
        _shares.remove(share)
