"""Keeping the shards of a batch run, together, within the rates at which S3 serves requests."""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal

Kind = Literal["reads", "writes"]

S3_RATES: dict[Kind, int] = {"reads": 5500, "writes": 3500}
"""Requests in a second, for one prefix. S3 does split a busy prefix, but slowly, and refuses requests meanwhile."""

_USED = 0.9  # the rest is for bursts, and for calls that take more than one request
_BURST_S = 0.5
_CORES = 1000


def share_of(shards: int, cores: int) -> float:
    """One shard's share of the rates. It cannot know how many others run now, and assumes at most 1,000 cores."""
    return max(1 / shards, min(cores / _CORES, 1))


class Pace:
    """Counts the requests that a process makes of one store, and holds them back while it is limited."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._share: float | None = None
        self._paid_until_s = dict[Kind, float]()
        self._counts = Counter[Kind]()

    @contextmanager
    def limited(self, share: float | None) -> Iterator[None]:
        """Within a block, keep to a share of the rates. None lifts the limit."""
        before, self._share = self._share, share
        try:
            yield
        finally:
            self._share = before

    def spend(self, requests: Mapping[Kind, int]) -> None:
        """Wait until some requests are due."""
        with self._lock:
            self._counts.update(requests)
            now_s = due_s = time.monotonic()
            for kind, count in requests.items():
                if self._share and count:
                    since_s = max(self._paid_until_s.get(kind, now_s), now_s - _BURST_S)
                    self._paid_until_s[kind] = since_s + count / (S3_RATES[kind] * _USED * self._share)
                    due_s = max(due_s, self._paid_until_s[kind])
        if due_s > now_s:
            time.sleep(due_s - now_s)

    def take_counts(self) -> Counter[Kind]:
        """The requests since this was last called. A helper process hands them to its shard, which pays for them."""
        with self._lock:
            counts, self._counts = self._counts, Counter()
        return counts
