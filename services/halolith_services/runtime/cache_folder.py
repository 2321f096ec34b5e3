"""Where Halolith keeps what it can make again, but only slowly.

The disk only saves time. A file that is damaged, or cannot be written, costs making it again and no more.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

from halolith.files import atomic_write
from halolith_services.runtime.seals import sealed, unsealed

log = logging.getLogger(__name__)

_PATIENCE_S = 120


def cache_folder() -> Path:
    """The folder of the cache: `HALOLITH_CACHE_DIR`, or else `halolith` where the system keeps a user's caches."""
    return Path(os.environ.get("HALOLITH_CACHE_DIR") or user_cache_path("halolith", appauthor=False))


def prebuilt_folder() -> Path | None:
    """A cache that was filled beforehand and is only read, as in an image: `HALOLITH_PREBUILT_DIR`."""
    return Path(folder) if (folder := os.environ.get("HALOLITH_PREBUILT_DIR")) else None


def user_id() -> int | None:
    """The number of this process's user. None on Windows, where the system keeps a user's cache from the others."""
    return getattr(os, "getuid", lambda: None)()


def cached(kind: str, name: str, make: Callable[[], bytes], is_code: bool = False) -> bytes:
    """The data of that name from the prebuilt folder or the cache, or else newly made, and stored.

    What `is_code` gets run, so it is taken only from a folder that no other user but root can write in.
    """
    own, prebuilt = entries_of(kind, is_code), prebuilt_folder()
    for folder in [prebuilt / kind, own] if prebuilt else [own]:
        if (data := _read(folder / name, is_code)) is not None:
            return data
    with _turn_to_make(name):
        if (data := _read(own / name, is_code)) is None:
            _write(own / name, data := make(), is_code)
        return data


def entries_of(kind: str, is_code: bool = False) -> Path:
    """The folder for one kind of entry. Users who share a cache each have their own for code."""
    return cache_folder() / (f"{kind}-{user_id()}" if is_code and user_id() else kind)


def make_folder(folder: Path, is_code: bool) -> None:
    """Make a folder of entries, unless it is there. Raises `OSError` if it cannot be used."""
    folder.mkdir(mode=0o755 if is_code else 0o777, parents=True, exist_ok=True)
    if is_code:
        _require_trusted(folder)


def _read(path: Path, is_code: bool) -> bytes | None:
    with suppress(OSError):
        if is_code:
            _require_trusted(path.parent)
            _require_trusted(path)
        return unsealed(path.name, path.read_bytes())
    return None


def _write(path: Path, data: bytes, is_code: bool) -> None:
    try:
        make_folder(path.parent, is_code)
        with atomic_write(path, durable=False, mode=0o644 if is_code else 0o666) as file:
            file.write(sealed(path.name, data))
    except OSError as error:
        log.info("%s is not cached: %s", path, error)


def _require_trusted(path: Path) -> None:
    found = path.stat()
    if user_id() is not None and (found.st_uid not in (0, user_id()) or found.st_mode & 0o022):
        raise PermissionError(f"others can write to {path}")


@contextmanager
def _turn_to_make(name: str) -> Iterator[None]:
    """Wait while another process makes the same entry. That only saves work, so a lock may fail."""
    from filelock import FileLock

    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):
            held.enter_context(FileLock(cache_folder() / "locks" / name, _PATIENCE_S))
        yield
