"""Stopping work that is spread over threads and calls."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import grpc

from halolith.errors import CancelledError


class Cancellation:
    def __init__(self) -> None:
        self._event = threading.Event()
        self._lock = threading.Lock()
        self._callbacks: list[Callable[[], object]] = []

    @classmethod
    def of_call(cls, context: grpc.ServicerContext) -> Cancellation:
        """Cancelled when the call ends."""
        cancellation = cls()
        if not context.add_callback(cancellation.cancel):
            cancellation.cancel()
        return cancellation

    def cancel(self) -> None:
        with self._lock:
            self._event.set()
            callbacks = list(self._callbacks)
        for callback in callbacks:
            callback()

    def check(self, after_s: float = 0) -> None:
        """Raise if cancelled, now or within `after_s`."""
        if self._event.wait(after_s):
            raise CancelledError("the work was cancelled")

    @contextmanager
    def calling(self, callback: Callable[[], object]) -> Iterator[None]:
        """Have `callback` called if cancelling comes before or during the block."""
        with self._lock:
            self._callbacks.append(callback)
        try:
            if self._event.is_set():
                callback()
            yield
        finally:
            with self._lock:
                self._callbacks.remove(callback)


current_cancellation: ContextVar[Cancellation] = ContextVar("cancellation")
"""That of the task which this thread is running, for the calls that the task makes on other servers."""
