"""One line for each event: JSON for machines, or text for a terminal."""

import contextlib
import json
import logging
import sys
from collections.abc import Iterator, MutableMapping
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from worker.settings import Settings

_caller = ContextVar[dict[str, str | None]]("caller")


@contextlib.contextmanager
def on_behalf_of(key: str | None, request_id: str | None) -> Iterator[None]:
    """Give each line that is logged in this block the key's name and the request's id."""
    token = _caller.set({"key": key, "request_id": request_id})
    try:
        yield
    finally:
        _caller.reset(token)


def _caller_of(record: logging.LogRecord) -> dict[str, str]:
    known = _caller.get({}) | vars(record)
    return {name: str(known[name]) for name in ("key", "request_id") if known.get(name)}


class JobLog(logging.LoggerAdapter[logging.Logger]):
    """A logger whose lines are about one job, and carry its id as a field."""

    def __init__(self, logger: logging.Logger, job_id: str) -> None:
        # Other threads may use it, and they do not share the caller.
        super().__init__(logger, {"job_id": job_id, **_caller.get({})})

    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[str, Any]:
        assert self.extra is not None
        return f"Job {self.extra['job_id']} {msg}", {**kwargs, "extra": self.extra}


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            "job_id": getattr(record, "job_id", None),
            **_caller_of(record),
            "exception": record.exc_info and self.formatException(record.exc_info),
        }
        return json.dumps({name: value for name, value in line.items() if value})


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        fields = "".join(f" {name}={value}" for name, value in _caller_of(record).items())
        # A message may quote a user, who must not be able to forge a line.
        line = super().formatMessage(record) + fields
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def configure_logging(settings: Settings) -> None:
    text = settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_Text("%(asctime)s %(levelname)-7s %(message)s") if text else _Json())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
