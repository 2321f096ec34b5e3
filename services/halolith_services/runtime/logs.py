"""Logs, and the job id that follows a job from service to service."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable
from contextvars import ContextVar
from datetime import UTC, datetime

JOB_ID_KEY = "halolith-job-id"
"""In the metadata of calls between services."""

current_job: ContextVar[str] = ContextVar("current_job", default="")
on_notice: ContextVar[Callable[[str], None]] = ContextVar("on_notice", default=lambda text: None)


def notice(text: str) -> None:
    """For the log, and for whoever watches the current job."""
    logging.getLogger(__name__).info("%s", text)
    on_notice.get()(text)


def job_metadata() -> tuple[tuple[str, str], ...]:
    return ((JOB_ID_KEY, current_job.get()),) if current_job.get() else ()


class _JsonFormatter(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            "job_id": current_job.get(),
            "message": record.getMessage(),
            "traceback": self.formatException(record.exc_info) if record.exc_info else "",
        }
        return json.dumps({name: value for name, value in fields.items() if value})


def log_as_json(service: str) -> None:
    """One object a line, on stderr."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(service))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("halolith_services").setLevel(logging.INFO)
