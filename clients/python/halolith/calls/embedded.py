"""The one door from the client to the servers' code, which a client-only install does not have."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any, Literal

from halolith.contract.credentials import Credentials
from halolith.errors import require
from halolith.files import StrPath
from halolith.v1 import process_pb2

_GROUP = "halolith.servers"


def private_servers(
    device: str, job_dir: StrPath | None, workers: int
) -> AbstractContextManager[tuple[str, Credentials]]:
    """Gives the address of the tiling server, and what lets a caller in."""
    start = _load("private")
    require(start, "server", "only the Halolith client is installed: name a server, or install all of Halolith")
    return start(device, os.fspath(job_dir or ""), workers)


def periodic_optics(node: process_pb2.NodeChoice, pixel_nm: float | None) -> Any:
    """The optics of a node, with no server between."""
    optics = _load("optics")
    require(optics, "", "only the Halolith client is installed: the simulator needs all of Halolith")
    return optics(node, pixel_nm)


def server_commands() -> list[Callable[..., None]]:
    return _load("commands") or []


def installed_names(kind: Literal["models", "nodes"]) -> list[str]:
    names = _load(kind)
    return list(names()) if names else []


def _load(name: str) -> Any:
    points = entry_points(group=_GROUP, name=name)
    return next((point.load() for point in points if find_spec(point.module.partition(".")[0])), None)
