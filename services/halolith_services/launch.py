"""Putting services together into servers. Each is imported only if it is to run."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

import grpc

from halolith.channel import is_unix, open_channel, split_address
from halolith.errors import HalolithError, require
from halolith_services.runtime.isolation import isolated
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.machine import share_heaps
from halolith_services.runtime.security import Security
from halolith_services.runtime.server import Endpoint, Server, Service

Role = Literal["halo", "tiling", "inference", "worker", "all"]

_MAX_SOCKET_FOLDER_CHARS = 60  # a Unix socket's whole path has about 100
_READER = "halolith_services.tiling.layouts.trial"


@dataclass(frozen=True)
class Config:
    """Each role reads the fields that concern it."""

    limits: Limits = field(default_factory=Limits)
    grace_s: float = 30.0
    security: Security = field(default_factory=Security)
    health_listen: str = ""

    models: tuple[str, ...] = ()
    device: str = "auto"
    workers: int = 0
    batch_size: int = 0

    data_dir: str = ""
    halo: str = ""
    inference: tuple[str, ...] = ()
    keep_days: float = 7.0
    patience_s: float = 300.0
    tiling_workers: tuple[str, ...] = ()
    own_backends: bool = False
    """Whether `halo` and `inference` are servers of the tiler's own process."""


@contextmanager
def serving(role: Role, listen: str, config: Config) -> Iterator[str]:
    """Run one server for as long as the block lasts. Gives its address."""
    config.security.require_fit_for(listen)
    require(
        config.data_dir or not (role == "worker" or config.tiling_workers),
        "data_dir",
        "a tiler and its workers share one job folder: give --data-dir",
    )
    require(not (role == "worker" and config.tiling_workers), "", "a worker has no workers of its own")
    endpoint = Endpoint(listen, config.security, config.health_listen)
    with ExitStack() as stack:
        guests: list[Service] = []
        if role in ("tiling", "all") and not config.data_dir:
            config = replace(config, data_dir=str(_private_folder(stack)))
        if role == "all":
            config, guests = _start_backends(stack, _private_folder(stack), config, embedded=False)
        build = {"halo": _halo, "inference": _inference}.get(role, _tiling)
        yield _start(stack, build(config, embedded=role == "worker"), endpoint, config, guests)


@contextmanager
def embedded(config: Config) -> Iterator[str]:
    """Run the three servers privately, on sockets that only this user can open. Gives the tiler's address."""
    isolated(_READER).prepare()  # it loads on another core while the services do on this one
    with ExitStack() as stack:
        folder = _private_folder(stack)
        config = replace(config, data_dir=config.data_dir or str(folder / "jobs"), grace_s=0)
        config, _ = _start_backends(stack, folder, config, embedded=True)
        yield _start(stack, _tiling(config, embedded=True), Endpoint(f"unix:{folder}/tiling"), config)


def _start_backends(stack: ExitStack, folder: Path, config: Config, embedded: bool) -> tuple[Config, list[Service]]:
    """On sockets in a private folder, which need no other guard. Gives the config for a tiler that calls them."""
    halo, inference = _halo(config, embedded), _inference(config, embedded)
    halo_address = _start(stack, halo, Endpoint(f"unix:{folder}/halo"), config)
    inference_address = _start(stack, inference, Endpoint(f"unix:{folder}/inference"), config)
    config = replace(config, halo=halo_address, inference=(inference_address,), security=Security(), own_backends=True)
    return config, [halo, inference]


def _start(
    stack: ExitStack, service: Service, endpoint: Endpoint, config: Config, guests: list[Service] | None = None
) -> str:
    share_heaps()
    server = Server(service, endpoint, guests or ())
    stack.callback(server.stop, config.grace_s)
    return server.address


def _private_folder(stack: ExitStack) -> Path:
    short = len(tempfile.gettempdir()) <= _MAX_SOCKET_FOLDER_CHARS
    folder = tempfile.mkdtemp(prefix="halolith-", dir=None if short else "/tmp")
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _halo(config: Config, embedded: bool) -> Service:
    from halolith_services.halo.service import HaloPlannerService

    return HaloPlannerService(config.limits)


def _inference(config: Config, embedded: bool) -> Service:
    from halolith_services.inference.engine import EngineOptions
    from halolith_services.inference.service import InferenceService

    options = EngineOptions(config.models, config.device, config.workers, config.batch_size, embedded)
    return InferenceService(options, config.limits)


def private(device: str, data_dir: str, workers: int) -> AbstractContextManager[str]:
    """What a client with no server starts."""
    return embedded(Config(device=device, workers=workers, data_dir=data_dir))


def _tiling(config: Config, embedded: bool, with_helpers: bool = True, only_job: str = "") -> Service:
    """One that is `embedded`, like a worker, leaves the job folder's other jobs alone."""
    from halolith_services.tiling.service import TilerOptions, TilingService

    shared = not config.data_dir.startswith("memory://")
    options = TilerOptions(
        config.data_dir,
        config.halo,
        config.inference,
        not embedded,
        config.keep_days,
        config.patience_s,
        config.tiling_workers,
        partial(_helper, config) if with_helpers and shared else None,
        None if embedded else partial(_helper, config),
        only_job,
        config.workers,
    )

    def connect(address: str, found_under: str) -> grpc.Channel:
        host = None if is_unix(found_under) else split_address(found_under)[0]
        return open_channel(address, config.security.credentials_for(host))

    return TilingService(options, connect, config.limits)


@contextmanager
def _helper(config: Config, job_id: str = "") -> Iterator[str]:
    """A tiler in a new process, which ends when this one does. It runs this module.

    Given a stored job, it goes on with that, and calls on no server of this process.
    """
    from pydantic import TypeAdapter  # the planner's image does without it

    with ExitStack() as stack:
        address, pipe = f"unix:{_private_folder(stack)}/helper", subprocess.PIPE
        # A session of its own keeps Ctrl-C from it.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__], stdin=pipe, stdout=pipe, start_new_session=True
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        assert process.stdin and process.stdout
        process.stdin.write(TypeAdapter(Config).dump_json(config) + f"\n{address}\n{job_id}\n".encode())
        process.stdin.flush()
        if not process.stdout.readline():
            raise HalolithError("the helper process did not start")
        yield address


def _help() -> None:
    from pydantic import TypeAdapter

    config, address, job_id = TypeAdapter(Config).validate_json(input()), input(), input()
    folder, servers = Path(address.removeprefix("unix:")).parent, ExitStack()
    share_heaps()
    if job_id and config.own_backends:
        config, _ = _start_backends(servers, folder, config, embedded=False)
    server = Server(_tiling(config, embedded=True, with_helpers=bool(job_id), only_job=job_id), Endpoint(address))
    print(server.address, flush=True)
    sys.stdin.read()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    _help()
