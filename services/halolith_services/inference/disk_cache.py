"""Arrays that are slow to make, kept on disk between runs."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError

from halolith.files import atomic_write
from halolith_services.cache_folder import cache_folder, turn_to_make

log = logging.getLogger(__name__)

Arrays = dict[str, NDArray[Any]]

_VERSION = 4  # raise when the same key comes to give other arrays


def from_disk_or_built(key: Hashable, build: Callable[[], Arrays]) -> Arrays:
    """The disk only saves time: a file that is damaged, or cannot be written, costs a rebuild and no more."""
    path = cache_folder() / "kernels" / hashlib.sha256(repr((_VERSION, key)).encode()).hexdigest()
    if arrays := _stored(path):
        return arrays
    with turn_to_make(path.name):
        return _stored(path) or _store(path, build())


def _stored(path: Path) -> Arrays | None:
    with suppress(OSError, SafetensorError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return {name: one.copy() for name, one in safetensors.numpy.load(stored[32:]).items()}
    return None


def _store(path: Path, arrays: Arrays) -> Arrays:
    data = safetensors.numpy.save(arrays := {name: np.ascontiguousarray(one) for name, one in arrays.items()})
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(hashlib.sha256(data).digest() + data)
    except OSError as error:
        log.info("kernels are not cached on disk: %s", error)
    return arrays
