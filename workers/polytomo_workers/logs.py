"""The log: one JSON object per line, on standard error.

Labels, paths and exceptions' messages can hold a patient's name, so a line has only ids, fixed words and numbers.
"""

import json
import logging
import traceback
from datetime import UTC, datetime
from pathlib import Path

log = logging.getLogger("polytomo")


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage().strip(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and (error := record.exc_info[1]):
            frames = traceback.extract_tb(error.__traceback__)[-8:]
            line["error"] = type(error).__name__
            line["frames"] = [f"{Path(frame.filename).name}:{frame.lineno} {frame.name}" for frame in frames]
        return json.dumps(line, default=str)


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)


def note(message: str, **fields: object) -> None:
    log.info(message, extra={"fields": fields})


def warn(message: str, error: BaseException | None = None, **fields: object) -> None:
    log.warning(message, exc_info=error, extra={"fields": fields})
