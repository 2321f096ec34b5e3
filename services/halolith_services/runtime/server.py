"""A gRPC server with health, reflection, typed errors and a graceful stop."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import ClassVar

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from halolith.contract.channel import KEEPALIVE_MS, is_unix
from halolith.errors import InputError
from halolith_services.runtime.interceptors import CallInterceptor
from halolith_services.runtime.security import Security

log = logging.getLogger(__name__)

MAX_CALLS = 256

_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or a second server would share a port in use, and say nothing
    ("grpc.keepalive_time_ms", 3 * KEEPALIVE_MS),
    ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 2),
)


class Service:
    """One gRPC service, as a server sees it."""

    FULL_NAME: ClassVar[str]

    def register(self, server: grpc.Server) -> None:
        raise NotImplementedError

    def start(self) -> None:
        """Get ready. The server reports itself healthy once this returns."""

    def drain(self) -> None:
        """End whatever would keep calls open for long: the server is about to stop."""

    def close(self) -> None:
        """Let go of everything. No call is running."""


@dataclass(frozen=True)
class Endpoint:
    listen: str
    security: Security = field(default_factory=Security)
    health_listen: str = ""
    """A second address, for health alone and without TLS, which Kubernetes probes do not speak."""


class Server:
    """Serves from the moment it is made. `address` is where, with port 0 filled in."""

    def __init__(self, service: Service, endpoint: Endpoint, guests: Sequence[Service] = ()) -> None:
        """`guests` answer here too, but another server starts and stops them."""
        self._service = service
        self._names = [one.FULL_NAME for one in (service, *guests)]
        self._threads = ThreadPoolExecutor(MAX_CALLS, "halolith-call")
        self._server = grpc.server(
            self._threads,
            interceptors=[CallInterceptor(endpoint.security)],
            options=_OPTIONS,
            maximum_concurrent_rpcs=MAX_CALLS,
        )
        self._probed = grpc.server(ThreadPoolExecutor(2, "halolith-probe"), options=_OPTIONS)
        self._health = health.HealthServicer()
        for server in (self._server, self._probed):
            health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection([*self._names, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server)
        for one in (service, *guests):
            one.register(self._server)
        self._report(health_pb2.HealthCheckResponse.NOT_SERVING)

        try:
            self.address = _start(self._server, endpoint.listen, endpoint.security.server_credentials())
            if endpoint.health_listen:
                _start(self._probed, endpoint.health_listen, None)
            service.start()
        except BaseException:
            self.stop(grace_s=0)
            raise
        self._report(health_pb2.HealthCheckResponse.SERVING)
        log.info("serving %s on %s", ", ".join(self._names), self.address)

    def stop(self, grace_s: float) -> None:
        """Take no new calls, give those under way `grace_s` to finish, then cancel them."""
        self._health.enter_graceful_shutdown()
        stopped = self._server.stop(grace_s)
        self._service.drain()
        stopped.wait()
        self._threads.shutdown()
        self._service.close()
        self._probed.stop(0).wait()

    def _report(self, status: health_pb2.HealthCheckResponse.ServingStatus) -> None:
        for name in ("", *self._names):
            self._health.set(name, status)


def _start(server: grpc.Server, listen: str, tls: grpc.ServerCredentials | None) -> str:
    try:
        port = server.add_secure_port(listen, tls) if tls else server.add_insecure_port(listen)
    except RuntimeError:
        raise InputError(f"cannot listen on {listen}: it is in use, or not this machine's", "listen") from None
    server.start()
    return listen if is_unix(listen) else f"{listen.rpartition(':')[0]}:{port}"
