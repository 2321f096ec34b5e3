"""Which faults of storage may pass, and trying again after them."""

from __future__ import annotations

import errno
import logging
import sys
from collections.abc import Callable
from typing import TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception, stop_after_attempt, wait_random_exponential

from halolith.errors import HalolithError, InputError
from halolith_services.runtime import metrics

log = logging.getLogger(__name__)

T = TypeVar("T")

TRIES = 16
"""With the pauses below, storage may be away for about two minutes."""
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 30.0

_ERRNOS = {
    getattr(errno, name, -1)
    for name in (
        *("ESTALE", "EIO", "EREMOTEIO", "EAGAIN", "EBUSY", "EINTR", "ENOLCK"),
        *("ENETDOWN", "ENETUNREACH", "ENETRESET", "EHOSTDOWN", "EHOSTUNREACH"),
    )
}
_WINDOWS_ERRORS = {59, 64, 121}  # a network share that has failed, has gone or is slow
_STATUSES = {408, 409, 429, 500, 502, 503, 504}
# Those of botocore, aiohttp and requests derive from none of Python's own. They go by name, as each may be absent.
_CONNECTION_ERRORS = {
    *("ConnectionError", "TimeoutError", "HTTPClientError", "IncompleteReadError"),
    *("ClientConnectionError", "ClientPayloadError"),
}


class StorageError(OSError):
    """A fault that might have passed, and has not."""


def retrying(call: Callable[[], T], place: str, tries: int = TRIES) -> T:
    """The result of a call on storage, which must be safe to repeat.

    After a fault that may pass, it is tried again. The pauses double, and are random so that shards fall out of step.
    """

    def note(state: RetryCallState) -> None:
        assert state.outcome
        metrics.storage_retries.inc()
        log.info("trying %s again after: %s", place, state.outcome.exception())

    def give_up(state: RetryCallState) -> None:
        assert state.outcome
        cause = str(state.outcome.exception())
        raise StorageError(f"{place} failed {tries} times ({cause}): check the storage, and run this again")

    return Retrying(
        retry=retry_if_exception(may_pass),
        stop=stop_after_attempt(tries),
        wait=wait_random_exponential(_FIRST_PAUSE_S, _LONGEST_PAUSE_S),
        before_sleep=note,
        retry_error_callback=give_up,
    )(call)


def may_pass(error: BaseException) -> bool:
    """Whether an error is one that NFS, an object store or Windows gives now and then in normal use."""
    if isinstance(error, InputError) and isinstance(error.__context__, OSError):  # from reading a user's file
        return may_pass(error.__context__)
    if isinstance(error, StorageError | HalolithError | FileNotFoundError | FileExistsError):
        return False
    if any(kind.__name__ in _CONNECTION_ERRORS for kind in type(error).__mro__):
        return True
    if status := http_status(error):
        return status in _STATUSES or "Throttl" in str(error.__cause__ or error)
    if isinstance(error, PermissionError):
        return sys.platform == "win32"  # which will not replace or remove a file while anyone has it open
    return isinstance(error, OSError) and (error.errno in _ERRNOS or getattr(error, "winerror", 0) in _WINDOWS_ERRORS)


def http_status(error: BaseException) -> int | None:
    """The status with which an object store refused a request, wherever its library has put that."""
    for one in (error, error.__cause__):
        if isinstance(response := getattr(one, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status", "status_code", "code"):
            if isinstance(status := getattr(one, name, None), int):
                return status
    return None
