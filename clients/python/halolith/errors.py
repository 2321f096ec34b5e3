"""What can go wrong, as types. Servers raise these, gRPC carries them, and the SDK raises them again."""

from __future__ import annotations

from typing import ClassVar


class HalolithError(Exception):
    """Any failure that Halolith can explain. `field` names the request field at fault, where there is one."""

    STATUS: ClassVar[str] = "INTERNAL"

    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


class InputError(HalolithError, ValueError):
    """A bad argument or file. Trying again unchanged cannot help."""

    STATUS = "INVALID_ARGUMENT"


class NotFoundError(InputError):
    """No node, model, layout or job goes by that name."""

    STATUS = "NOT_FOUND"


class NotReadyError(HalolithError):
    """The job has no result to give: it is still running, or did not succeed."""

    STATUS = "FAILED_PRECONDITION"


class AuthError(HalolithError):
    """The server wants a token that the caller has not given."""

    STATUS = "UNAUTHENTICATED"


class UnavailableError(HalolithError):
    """A server could not be reached."""

    STATUS = "UNAVAILABLE"


class BusyError(HalolithError):
    """The server has no room for the work now."""

    STATUS = "RESOURCE_EXHAUSTED"


class DeadlineError(HalolithError):
    """A call took longer than it was given."""

    STATUS = "DEADLINE_EXCEEDED"


class CancelledError(HalolithError):
    """The work was stopped before it finished."""

    STATUS = "CANCELLED"


class LostError(HalolithError):
    """Something that was stored is gone or damaged. Running the job again makes it anew."""

    STATUS = "DATA_LOSS"


def require(condition: object, field: str, message: str) -> None:
    """Raise an `InputError` about `field` unless `condition` holds."""
    if not condition:
        raise InputError(message, field)
