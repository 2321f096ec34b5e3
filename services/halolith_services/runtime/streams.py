"""Reading request streams."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

import grpc
from google.protobuf.message import Message

from halolith.errors import require


def parts(requests: Iterator[Message], field: str) -> Iterator[Any]:
    """The `field` of each request in turn. Every request taken must have it."""
    for request in requests:
        require(request.HasField(field), field, f"the stream is out of order: a message with {field} must come here")
        yield getattr(request, field)


def header_of(requests: Iterator[Message]) -> Any:
    header = next(parts(requests, "header"), None)
    require(header is not None, "header", "the stream is empty: send a header first")
    return header


def ended(context: grpc.ServicerContext) -> threading.Event:
    """Set when the call is over, as it is once its caller has cancelled it or gone."""
    event = threading.Event()
    if not context.add_callback(event.set):
        event.set()
    return event
