"""Connections to Halolith servers."""

from __future__ import annotations

import ipaddress

import grpc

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


def channel_options(address: str) -> list[tuple[str, int | str]]:
    return [
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        ("grpc.keepalive_timeout_ms", KEEPALIVE_MS),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 2_000),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", int(not is_local(address))),
    ]


def open_channel(address: str) -> grpc.Channel:
    return grpc.insecure_channel(address, channel_options(address))
