"""A worker's computing process. It knows the store, and neither the ledger nor the broker."""

import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue

import polytomo
from polytomo import runtime
from polytomo_workers.ledger.attempts import Attempt, Failed
from polytomo_workers.logs import start_logging
from polytomo_workers.storage import open_storage
from polytomo_workers.worker.messages import Halt, Ready, Setup
from polytomo_workers.worker.monitor import AttemptMonitor


class Computer:
    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._setup: Setup = pipe.recv()
        self._storage = open_storage(self._setup.store_url)
        self._orders: SimpleQueue[tuple[Attempt, AttemptMonitor]] = SimpleQueue()

    def run(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        from polytomo_workers.worker.steps import Step

        try:
            ready = _check_device(self._setup.device)
        except Exception as error:
            self._pipe.send(Failed(str(error)))
            return
        gc.freeze()
        self._pipe.send(ready)
        while True:
            attempt, monitor = self._orders.get()
            _write_proc("clear_refs", "5")  # The peak memory that a task reports is its own.
            self._pipe.send(Step(attempt, self._storage, monitor, ready.device).run())
            gc.collect()

    def _listen(self) -> None:
        """The pipe closes when the worker's first process ends, and then nobody is left to take the result."""
        with suppress(EOFError, OSError):
            while message := self._pipe.recv():
                if isinstance(message, Attempt):
                    monitor = AttemptMonitor(message, self._storage, self._setup.checkpoint_seconds, self._pipe.send)
                    self._orders.put((message, monitor))
                elif isinstance(message, Halt):
                    monitor.halt = message
        os._exit(0)


def _check_device(name: str | None) -> Ready:
    from polytomo.projection.devices import check_device, choose_device, describe_device

    runtime.limit_threads()
    device = choose_device(name)
    check_device(device)
    described = describe_device(device)
    return Ready(polytomo.__version__, device, described["name"], described["memory_mb"], runtime.threads())


def _write_proc(name: str, value: str) -> None:
    with suppress(OSError):
        Path("/proc/self", name).write_text(value)


def main() -> None:
    """A signal to the whole group is for the first process, which decides when this one stops."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    _write_proc("oom_score_adj", "800")  # When memory runs out, this process should die and its parent say so.
    start_logging()
    Computer(Connection(int(sys.argv[1]))).run()


if __name__ == "__main__":
    main()
