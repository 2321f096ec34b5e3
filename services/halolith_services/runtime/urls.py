"""Storage behind fsspec URLs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from halolith.errors import HalolithError, InputError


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
