"""Where servers listen that only their own user may call."""

from __future__ import annotations

import secrets
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from halolith.contract.credentials import Credentials
from halolith_services.runtime.security import Security
from halolith_services.runtime.server import Endpoint

_MAX_SOCKET_FOLDER_CHARS = 60  # a Unix socket's whole path has about 100


@dataclass(frozen=True)
class Private:
    """A folder that only this user can open, for Unix sockets. Windows has none, so there a token guards loopback."""

    folder: Path
    token: str = field(default="", repr=False)

    def endpoint(self, name: str) -> Endpoint:
        """Where and how one server listens."""
        return Endpoint("127.0.0.1:0" if self.token else f"unix:{self.folder}/{name}", self.security)

    @property
    def security(self) -> Security:
        """What its servers ask of callers, and show to one another."""
        return Security(tokens=(self.token,) if self.token else ())

    @property
    def credentials(self) -> Credentials:
        """What lets a caller in."""
        return Credentials(token=self.token or None)


@contextmanager
def private_place() -> Iterator[Private]:
    """A new `Private`, whose folder is removed when the block ends."""
    has_sockets = hasattr(socket, "AF_UNIX")
    is_too_deep = has_sockets and len(tempfile.gettempdir().encode()) > _MAX_SOCKET_FOLDER_CHARS
    folder = tempfile.mkdtemp(prefix="halolith-", dir="/tmp" if is_too_deep else None)
    try:
        yield Private(Path(folder), "" if has_sockets else secrets.token_urlsafe())
    finally:
        shutil.rmtree(folder, ignore_errors=True)
