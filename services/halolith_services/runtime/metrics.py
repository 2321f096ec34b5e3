"""What the servers count, for Prometheus."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import Counter, Gauge, Histogram, start_http_server

from halolith.contract.channel import split_address
from halolith.errors import InputError

_SECONDS = (0.01, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)

call_seconds = Histogram("halolith_call_seconds", "How long calls take.", ["method", "status"], buckets=_SECONDS)
tiles = Counter("halolith_tiles", "Tiles that jobs have finished: solved, reused or empty.", ["outcome"])
tiles_in_hand = Gauge("halolith_tiles_in_hand", "Tiles that an inference server is solving or has queued.")
tiles_waiting = Gauge("halolith_tiles_waiting", "Tiles that wait in the tiler for a free replica.", ["model"])
jobs_in_hand = Gauge("halolith_jobs_in_hand", "Jobs that are queued or running.")
jobs_ended = Counter("halolith_jobs_ended", "Jobs that have ended.", ["state"])
retries = Counter("halolith_retries", "Calls to inference that were tried again.", ["status"])
storage_retries = Counter("halolith_storage_retries", "Calls on storage that were tried again.")
cache_lookups = Counter("halolith_cache_lookups", "Look-ups in the caches held in memory.", ["cache", "result"])


@contextmanager
def exported(listen: str) -> Iterator[None]:
    """Serve the metrics over HTTP for as long as the block lasts."""
    host, port = split_address(listen)
    try:
        server, _ = start_http_server(port, host)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {listen}: {error.strerror}", "metrics_listen") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
