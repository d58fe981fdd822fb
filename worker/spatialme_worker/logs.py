"""One JSON object per log line. Exception texts are left out, since they can quote data."""

import json
import logging
import sys
import warnings
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from spatialme.errors import describe

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
_log = logging.getLogger("spatialme")


def event(message: str, level: int = logging.INFO, **fields: Any) -> None:
    _log.log(level, message, extra={"fields": fields})


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage().strip(),
            "request_id": request_id.get(),
            **getattr(record, "fields", {}),
            **(describe(record.exc_info[1]) if record.exc_info and record.exc_info[1] else {}),
        }
        return json.dumps({key: value for key, value in line.items() if value is not None})


def configure(level: str) -> None:
    """`level` applies to our own lines; libraries report only warnings, since their detail can hold data."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    # FastAPI silences this one of its own making, but in a way that another thread can undo.
    warnings.filterwarnings("ignore", "The 'alias' attribute with value")
    logging.getLogger("python_multipart").setLevel(logging.CRITICAL)
    _log.setLevel(level)
