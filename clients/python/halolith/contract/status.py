"""Typed errors to gRPC statuses, and back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import grpc
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from halolith import errors
from halolith.errors import HalolithError, UnavailableError

_MAX_MESSAGE_CHARS = 1500  # the text travels twice in trailers, which peers cap at 8 KiB

_TYPES = {
    kind.STATUS: kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, HalolithError)
}


def error_named(status: str, message: str, field: str = "") -> HalolithError:
    return _TYPES.get(status, HalolithError)(message, field)


def to_status(error: HalolithError) -> grpc.Status:
    message = str(error).encode()[:_MAX_MESSAGE_CHARS].decode(errors="ignore")
    status = status_pb2.Status(code=grpc.StatusCode[error.STATUS].value[0], message=message)
    if error.field:
        violation = error_details_pb2.BadRequest.FieldViolation(field=error.field[:200])
        status.details.add().Pack(error_details_pb2.BadRequest(field_violations=[violation]))
    result: grpc.Status = rpc_status.to_status(status)
    return result


def from_rpc_error(error: grpc.RpcError, address: str) -> HalolithError:
    details, code = error.details() or "", error.code()
    if code == grpc.StatusCode.UNAVAILABLE:
        checks = "check the address, that the server runs, and that both ends agree on TLS"
        return UnavailableError(f"cannot reach {address}: {checks} ({details})")
    if code == grpc.StatusCode.INTERNAL and "RST_STREAM" in details:
        return UnavailableError(f"the stream from {address} was reset, as a proxy does to one that is idle ({details})")
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return HalolithError(f"{address} does not offer this call: is it the right Halolith service? ({details})")
    request = error_details_pb2.BadRequest()
    for key, value in error.trailing_metadata() or ():  # type: ignore[misc]
        if key == "grpc-status-details-bin":  # type: ignore[has-type]
            for detail in status_pb2.Status.FromString(value).details:  # type: ignore[has-type]
                detail.Unpack(request)
    return error_named(code.name, details, request.field_violations[0].field if request.field_violations else "")


@contextmanager
def typed_errors(address: str) -> Iterator[None]:
    """Raise what the server at `address` raised."""
    try:
        yield
    except grpc.RpcError as error:
        raise from_rpc_error(error, address) from None
