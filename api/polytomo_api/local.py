"""A private service on this host, for a demo or a test."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

_START_SECONDS = 300
_POOL_VARIABLES = {f"POLYTOMO_{name}" for name in ("BROKER_URL", "DATABASE_URL", "STORE_URL", "TOKENS", "DESTINATIONS")}


@contextmanager
def local_service(data: Path, workers: int = 1, variables: Mapping[str, str] | None = None) -> Iterator[str]:
    """Yields its URL once all workers are live. It joins no pool that the environment names, and logs into `data`."""
    environment = {name: value for name, value in os.environ.items() if name not in _POOL_VARIABLES}
    environment |= variables or {}
    data.mkdir(parents=True, exist_ok=True)
    log = data / "service.log"
    with socket.create_server(("127.0.0.1", 0)) as listener, log.open("a") as lines:
        url, handle = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
        command = [sys.executable, "-P", "-m", "polytomo_api", str(data), str(workers), str(handle)]
        process = subprocess.Popen(command, env=environment, pass_fds=[handle], stdin=subprocess.PIPE, stderr=lines)
    try:
        if not _await_workers(url, workers, lambda: process.poll() is None):
            raise OSError(f"The service did not start. Its log ends:\n{log.read_text()[-2000:]}")
        yield url
    finally:
        process.communicate()  # It stops when its standard input closes.


def _await_workers(url: str, count: int, alive: Callable[[], bool]) -> bool:
    """Waits until `count` workers are live. It asks /metrics, which needs no token."""
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False) as http:
        while alive() and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                lines = http.get(f"{url}/metrics").text.splitlines()
                if sum(float(line.split()[1]) for line in lines if line.startswith("polytomo_workers{")) >= count:
                    return True
            time.sleep(0.2)
    return False
