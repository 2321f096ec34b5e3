"""Where Halolith keeps what it can make again, but only slowly."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PATIENCE_S = 120


def cache_folder() -> Path:
    """The folder of the disk cache: `HALOLITH_CACHE_DIR`, or else `halolith` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    return Path(os.environ.get("HALOLITH_CACHE_DIR") or Path(base, "halolith"))


@contextmanager
def turn_to_make(name: str) -> Iterator[None]:
    """Wait while another process makes the same entry of the cache. That only saves work, so a lock may fail."""
    from filelock import FileLock

    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):
            held.enter_context(FileLock(cache_folder() / "locks" / name, _PATIENCE_S))
        yield
