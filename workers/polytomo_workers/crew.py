"""The workers that run beside an API: each has its share of the host, and one that ends is replaced."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

from polytomo import runtime
from polytomo_workers.chores import Chore
from polytomo_workers.logs import warn

_PAUSE_SECONDS = 10  # Between starts of a worker that keeps ending


def memory_share(workers: int) -> int:
    """Returns each worker's share of the free memory, in MB. A tenth is left to the light processes."""
    return int(0.9 * runtime.available_memory_mb() / workers)


class Crew:
    def __init__(self, data: Path, size: int) -> None:
        share = max(1, size)
        threads = runtime.threads() if os.environ.get("POLYTOMO_THREADS") else max(1, runtime.cores() // share)
        self._command = [sys.executable, "-P", "-m", "polytomo_workers.worker", str(data), str(memory_share(share))]
        self._environment = {**os.environ, "POLYTOMO_THREADS": str(threads)}
        self._lock = threading.Lock()
        self._members = [self._start() for _ in range(size)]
        self._keeper = Chore("crew", 1, self._replace_ended)
        self._keeper.start()

    def drain(self) -> None:
        self._keeper.stop()
        with self._lock:
            members, self._members = self._members, []
        for process, _ in members:
            process.terminate()
        for process, _ in members:
            process.communicate()

    def _start(self) -> tuple["subprocess.Popen[bytes]", float]:
        """Starts a worker. It drains when its standard input closes, so none outlives a killed API."""
        return subprocess.Popen(self._command, env=self._environment, stdin=subprocess.PIPE), time.monotonic()

    def _replace_ended(self) -> None:
        with self._lock:
            for index, (process, started) in enumerate(self._members):
                if process.poll() is not None and time.monotonic() - started > _PAUSE_SECONDS:
                    warn("worker ended; starting another", status=process.returncode)
                    process.communicate()
                    self._members[index] = self._start()
