"""Storage behind fsspec URLs."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from halolith.errors import HalolithError, InputError
from halolith.files import atomic_write


def filesystem_of(url: str) -> tuple[Any, str]:
    """Listings are not cached, since other processes write there too."""
    import fsspec  # the planner's image does without it

    try:
        filesystem, path = fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot use {url}: {error}") from None
    return filesystem, path


@contextmanager
def storage_errors(url: str) -> Iterator[None]:
    """Each kind of storage has errors of its own. A fault that may pass is not the input's."""
    try:
        yield
    except HalolithError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"cannot use {url}: {error}") from None
    except Exception as error:
        raise HalolithError(f"cannot use {url}: {error}") from None


@contextmanager
def writing_whole(filesystem: Any, path: str, durable: bool = True) -> Iterator[IO[bytes]]:
    """Readers see the old file or the whole new one, and nothing is left if the block fails."""
    if "file" in filesystem.protocol:
        with atomic_write(path, durable) as file:
            yield file
    elif filesystem.async_impl:  # an object store
        upload = filesystem.open(path, "wb")
        try:
            yield upload
        except BaseException:
            upload.discard()
            upload.closed = True  # closing would commit what was written so far
            raise
        upload.close()
    else:
        staged = f"{path}.{secrets.token_hex(8)}.partial"
        try:
            with filesystem.open(staged, "wb") as file:
                yield file
            filesystem.mv(staged, path)
        finally:
            with suppress(FileNotFoundError, KeyError):
                filesystem.rm_file(staged)
