"""The computing process, as the worker's first process holds it."""

import signal
import socket
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import psutil

from polytomo_workers.ledger.attempts import Died
from polytomo_workers.worker.messages import Setup


class Child:
    def __init__(self, setup: Setup) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-m", "polytomo_workers.worker.compute", str(theirs.fileno())]
            self._process = subprocess.Popen(command, pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL)
        self._pipe = Connection(ours.detach())
        self.send(setup)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def frozen(self) -> bool:
        return self.alive and psutil.Process(self._process.pid).status() == psutil.STATUS_STOPPED

    def send(self, message: object) -> None:
        """Sends a message. If the process has died, `receive` says so."""
        with suppress(OSError):
            self._pipe.send(message)

    def receive(self, seconds: float) -> Any:
        """Returns its next message, `Died` once it has ended, or None if it says nothing in time."""
        try:
            return self._pipe.recv() if self._pipe.poll(seconds) else None
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            self.kill()
            return Died(_cause(self._process.returncode))

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self._pipe.close()


def _cause(status: int) -> str:
    if status == -signal.SIGKILL:
        return "its worker's process was killed by SIGKILL, as happens when memory runs out"
    if status < 0:
        return f"its worker's process was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"its worker's process exited with status {status}"
