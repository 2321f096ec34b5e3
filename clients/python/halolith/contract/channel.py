"""Connections to Halolith servers."""

from __future__ import annotations

import ipaddress
from collections.abc import Callable
from typing import Any

import grpc

from halolith.contract.credentials import Credentials, pem
from halolith.errors import require

KEEPALIVE_MS = 20_000


def is_unix(address: str) -> bool:
    return address.startswith("unix:")


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    require(
        host and port.isdecimal() and int(port) < 1 << 16,
        "address",
        f"{address!r} is not an address: write HOST:PORT or unix:PATH",
    )
    return host.strip("[]"), int(port)


def is_local(address: str) -> bool:
    """Whether only this machine can use `address`."""
    if is_unix(address):
        return True
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _channel_options(address: str) -> list[tuple[str, int | str]]:
    return [
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        ("grpc.keepalive_timeout_ms", KEEPALIVE_MS),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 2_000),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", int(not is_local(address))),
    ]


def open_channel(address: str, credentials: Credentials | None = None) -> grpc.Channel:
    given, options = credentials or Credentials(), _channel_options(address)
    exposed_token = given.token and not is_local(address) and not given.insecure
    if given.ca_file or given.cert_file or given.server_name or exposed_token:
        if given.server_name:
            options.append(("grpc.ssl_target_name_override", given.server_name))
        tls = grpc.ssl_channel_credentials(pem(given.ca_file), pem(given.key_file), pem(given.cert_file))
        channel = grpc.secure_channel(address, tls, options)
    else:
        channel = grpc.insecure_channel(address, options)
    return grpc.intercept_channel(channel, _Bearer(given.token)) if given.token else channel


class _Bearer(
    grpc.UnaryUnaryClientInterceptor,
    grpc.UnaryStreamClientInterceptor,
    grpc.StreamUnaryClientInterceptor,
    grpc.StreamStreamClientInterceptor,
):
    """gRPC's own call credentials work only over TLS, and a token is of use on loopback too."""

    def __init__(self, token: str) -> None:
        self._entry = ("authorization", f"Bearer {token}")

    def intercept_unary_unary(self, continuation: Callable[..., Any], details: Any, request: Any) -> Any:
        return continuation(details._replace(metadata=[*(details.metadata or ()), self._entry]), request)

    intercept_unary_stream = intercept_stream_unary = intercept_stream_stream = intercept_unary_unary  # type: ignore[assignment]
