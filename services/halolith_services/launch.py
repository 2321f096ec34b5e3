"""Putting services together into servers. Each is imported only if it is to run."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal

import grpc

from halolith.contract.channel import is_unix, open_channel, split_address
from halolith.contract.credentials import Credentials
from halolith.errors import HalolithError, require
from halolith_services.runtime.config import Config
from halolith_services.runtime.isolation import isolated
from halolith_services.runtime.machine import share_heaps
from halolith_services.runtime.private import Private, private_place
from halolith_services.runtime.processes import python_module, start_apart
from halolith_services.runtime.server import Endpoint, Server, Service

__all__ = ["Config", "embedded", "private", "serving"]

Role = Literal["halo", "tiling", "inference", "worker", "all"]

_READER = "halolith_services.tiling.layouts.trial"


_Orders = tuple[Config, Private, str]
"""What a helper process is told: how to serve, where, and any job to go on with."""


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
            config = replace(config, data_dir=str(stack.enter_context(private_place()).folder))
        if role == "all":
            config, guests = _start_backends(stack, stack.enter_context(private_place()), config, embedded=False)
        build = {"halo": _halo, "inference": _inference}.get(role, _tiling)
        yield _start(stack, build(config, embedded=role == "worker"), endpoint, config, guests)


@contextmanager
def embedded(config: Config) -> Iterator[tuple[str, Credentials]]:
    """Run the three servers so that only this user can call them. Gives the tiler's address, and what it asks for."""
    isolated(_READER).prepare()  # it loads on another core while the services do on this one
    with ExitStack() as stack:
        place = stack.enter_context(private_place())
        config = replace(config, data_dir=config.data_dir or str(place.folder / "jobs"), grace_s=0)
        config, _ = _start_backends(stack, place, config, embedded=True)
        yield _start(stack, _tiling(config, embedded=True), place.endpoint("tiling"), config), place.credentials


def _start_backends(stack: ExitStack, place: Private, config: Config, embedded: bool) -> tuple[Config, list[Service]]:
    """The planner and inference, in a private place. Gives the config for a tiler that calls them."""
    halo, inference = _halo(config, embedded), _inference(config, embedded)
    config = replace(
        config,
        halo=_start(stack, halo, place.endpoint("halo"), config),
        inference=(_start(stack, inference, place.endpoint("inference"), config),),
        security=place.security,
        own_backends=True,
    )
    return config, [halo, inference]


def _start(
    stack: ExitStack, service: Service, endpoint: Endpoint, config: Config, guests: list[Service] | None = None
) -> str:
    share_heaps()
    server = Server(service, endpoint, guests or ())
    stack.callback(server.stop, config.grace_s)
    return server.address


def _halo(config: Config, embedded: bool) -> Service:
    from halolith_services.halo.service import HaloPlannerService

    return HaloPlannerService(config.limits)


def _inference(config: Config, embedded: bool) -> Service:
    from halolith_services.inference.service import InferenceService

    return InferenceService(config, embedded)


def private(device: str, data_dir: str, workers: int) -> AbstractContextManager[tuple[str, Credentials]]:
    """What a client with no server starts."""
    return embedded(Config(device=device, workers=workers, data_dir=data_dir))


def _tiling(config: Config, embedded: bool, with_helpers: bool = True, only_job: str = "") -> Service:
    """One that is `embedded`, like a worker, leaves the job folder's other jobs alone."""
    from halolith_services.metrology.service import MeasuringTiler

    def connect(address: str, found_under: str) -> grpc.Channel:
        host = None if is_unix(found_under) else split_address(found_under)[0]
        return open_channel(address, config.security.credentials_for(host))

    start = partial(_helper, config)
    has_helpers = with_helpers and not config.data_dir.startswith("memory://")
    return MeasuringTiler(config, connect, start if has_helpers else None, None if embedded else start, only_job)


@contextmanager
def _helper(config: Config, job_id: str = "") -> Iterator[grpc.Channel]:
    """A tiler in a new process, which ends when this one does. It runs this module.

    Given a stored job, it goes on with that, and calls on no server of this process.
    """
    from pydantic import TypeAdapter  # the planner's image does without it

    with private_place() as place, start_apart(python_module(__name__), subprocess.PIPE, subprocess.PIPE) as process:
        try:
            assert process.stdin and process.stdout
            process.stdin.write(TypeAdapter(_Orders).dump_json((config, place, job_id)) + b"\n")
            process.stdin.flush()
            if not (address := process.stdout.readline().strip().decode()):
                raise HalolithError("the helper process did not start")
            with open_channel(address, place.credentials) as channel:
                yield channel
        finally:
            process.kill()


def _help() -> None:
    from pydantic import TypeAdapter

    config, place, job_id = TypeAdapter(_Orders).validate_json(sys.stdin.buffer.readline())
    servers = ExitStack()
    if job_id and config.own_backends:
        config, _ = _start_backends(servers, place, config, embedded=False)
    tiler = _tiling(config, embedded=True, with_helpers=bool(job_id), only_job=job_id)
    os.write(1, f"{_start(servers, tiler, place.endpoint('helper'), config)}\n".encode())
    sys.stdin.buffer.read()
    shutil.rmtree(place.folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    _help()
