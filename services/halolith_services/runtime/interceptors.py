"""What happens round every call."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from halolith.errors import BusyError, HalolithError
from halolith.status import to_status

log = logging.getLogger(__name__)

_HANDLERS: dict[str, Callable[..., Any]] = {
    "unary_unary": grpc.unary_unary_rpc_method_handler,
    "unary_stream": grpc.unary_stream_rpc_method_handler,
    "stream_unary": grpc.stream_unary_rpc_method_handler,
    "stream_stream": grpc.stream_stream_rpc_method_handler,
}


def explained(error: Exception) -> HalolithError:
    """`error` in a form fit for a caller. Whatever was not foreseen is logged with its traceback."""
    if isinstance(error, HalolithError):
        return error
    if isinstance(error, MemoryError):
        return BusyError("the server ran out of memory: use smaller tiles, or fewer workers")
    if isinstance(error, OSError) and error.strerror:
        return HalolithError(f"the server's storage failed: {error.strerror}")
    log.error("unexpected failure", exc_info=error)
    return HalolithError(f"{type(error).__name__}: {error}")


class ErrorInterceptor(grpc.ServerInterceptor):
    """Turns the errors that Halolith's own handlers raise into statuses."""

    def intercept_service(self, continuation: Callable[..., Any], details: grpc.HandlerCallDetails) -> Any:
        handler = continuation(details)
        if handler is None or not details.method.startswith("/halolith."):
            return handler
        kind = next(kind for kind in _HANDLERS if getattr(handler, kind))
        behaviour = getattr(handler, kind)

        def unary(request: Any, context: grpc.ServicerContext) -> Any:
            with _errors_as_status(context):
                return behaviour(request, context)

        def streaming(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            with _errors_as_status(context):
                yield from behaviour(request, context)

        wrapped = streaming if handler.response_streaming else unary
        return _HANDLERS[kind](wrapped, handler.request_deserializer, handler.response_serializer)


@contextmanager
def _errors_as_status(context: grpc.ServicerContext) -> Iterator[None]:
    try:
        yield
    except grpc.RpcError:  # the caller went away mid-stream
        context.abort(grpc.StatusCode.CANCELLED, "the call was cancelled")
    except Exception as error:
        context.abort_with_status(to_status(explained(error)))
