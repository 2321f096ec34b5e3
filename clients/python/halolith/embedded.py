"""The one door from the client to the servers' code, which a client-only install does not have."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib.util import find_spec

from halolith.errors import require
from halolith.files import StrPath


def private_servers(device: str, job_dir: StrPath | None, workers: int) -> AbstractContextManager[str]:
    """Gives the address of the tiling server."""
    require(_installed(), "server", "only the Halolith client is installed: name a server, or install all of Halolith")
    from halolith_services.launch import Config, embedded

    return embedded(Config(device=device, workers=workers, data_dir=os.fspath(job_dir or "")))


def server_commands() -> list[Callable[..., None]]:
    if not _installed():
        return []
    from halolith_services.commands import COMMANDS

    return COMMANDS


def _installed() -> bool:
    return find_spec("halolith_services") is not None
