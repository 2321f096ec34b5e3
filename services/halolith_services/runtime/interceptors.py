"""What happens round every call."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from halolith.contract.status import to_status
from halolith.errors import BusyError, HalolithError
from halolith_services.runtime import metrics
from halolith_services.runtime.logs import JOB_ID_KEY, current_job
from halolith_services.runtime.security import Security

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
    if isinstance(error, OSError):
        return HalolithError(f"the server's storage failed: {error.strerror or error}")
    log.error("unexpected failure", exc_info=error)
    return HalolithError(f"{type(error).__name__}: {error}")


class CallInterceptor(grpc.ServerInterceptor):
    """For Halolith's own calls: checks the token, notes the job id, times the call and turns errors into statuses.

    Health and reflection tell nothing that is not public, and need no token.
    """

    def __init__(self, security: Security) -> None:
        self._security = security

    def intercept_service(self, continuation: Callable[..., Any], details: grpc.HandlerCallDetails) -> Any:
        handler = continuation(details)
        if handler is None or not details.method.startswith("/halolith."):
            return handler
        kind = next(kind for kind in _HANDLERS if getattr(handler, kind))
        behaviour, method = getattr(handler, kind), details.method.rpartition("/")[2]

        def unary(request: Any, context: grpc.ServicerContext) -> Any:
            with _observed(method, context):
                self._admit(context)
                return behaviour(request, context)

        def streaming(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            with _observed(method, context):
                self._admit(context)
                yield from behaviour(request, context)

        wrapped = streaming if handler.response_streaming else unary
        return _HANDLERS[kind](wrapped, handler.request_deserializer, handler.response_serializer)

    def _admit(self, context: grpc.ServicerContext) -> None:
        metadata = dict(context.invocation_metadata())
        current_job.set(str(metadata.get(JOB_ID_KEY, ""))[:64])
        self._security.admit(str(metadata.get("authorization", "")))


@contextmanager
def _observed(method: str, context: grpc.ServicerContext) -> Iterator[None]:
    started, status, cause = time.perf_counter(), "CANCELLED", ""
    try:
        yield
        status = "OK"
    except grpc.RpcError:  # the caller went away mid-stream
        context.abort(grpc.StatusCode.CANCELLED, "the call was cancelled")
    except Exception as error:
        known = explained(error)
        status, cause = known.STATUS, f": {known}"
        context.abort_with_status(to_status(known))
    finally:
        seconds = time.perf_counter() - started
        metrics.call_seconds.labels(method, status).observe(seconds)
        if cause or current_job.get():
            log.info("%s ended with %s after %.2f s%s", method, status, seconds, cause)
