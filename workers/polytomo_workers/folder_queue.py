"""A Celery transport for one host: a message is a file, and a queue a folder.

kombu's own lets a reader take a file that is still being written.
"""

import json
import secrets
import shutil
import time
from contextlib import suppress
from pathlib import Path
from queue import Empty
from typing import Any

from kombu.transport import virtual


class Channel(virtual.Channel):
    def _folder(self, queue: str) -> Path:
        return Path(self.connection.client.transport_options["folder"], queue)

    def _put(self, queue: str, message: Any, **_: Any) -> None:
        draft = self._folder(queue) / f"{time.time_ns()}-{secrets.token_hex(4)}.partial"
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps(message))
        draft.rename(draft.with_suffix(".json"))

    def _get(self, queue: str, timeout: float | None = None) -> Any:
        for path in sorted(self._folder(queue).glob("*.json")):
            with suppress(FileNotFoundError):
                text = path.read_text()
                path.unlink()
                return json.loads(text)
        raise Empty

    def _purge(self, queue: str) -> int:
        shutil.rmtree(self._folder(queue), ignore_errors=True)
        return 0


class Transport(virtual.Transport):
    Channel = Channel
    driver_type = driver_name = "folder"
    polling_interval = 0.04
