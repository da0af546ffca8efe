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
from polytomo_workers.ledger.attempts import CPU, Attempt, Failed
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
            ready = _get_ready(self._setup)
        except Exception as error:
            self._pipe.send(Failed(str(error)))
            return
        gc.freeze()
        self._pipe.send(ready)
        while True:
            attempt, monitor = self._orders.get()
            _write_proc("clear_refs", "5")  # The peak memory that a task reports is its own.
            device = CPU if attempt.backend == CPU else ready.device
            self._pipe.send(Step(attempt, self._storage, monitor, device).run())
            gc.collect()

    def _listen(self) -> None:
        """Takes orders. The pipe closes when the worker's first process ends, and then this one ends too."""
        with suppress(EOFError, OSError):
            while message := self._pipe.recv():
                if isinstance(message, Attempt):
                    monitor = AttemptMonitor(message, self._storage, self._setup.checkpoint_seconds, self._pipe.send)
                    self._orders.put((message, monitor))
                elif isinstance(message, Halt):
                    monitor.halt = message
        os._exit(0)


def _get_ready(setup: Setup) -> Ready:
    from polytomo.methods.registry import METHODS
    from polytomo.networks.precision import BFLOAT16, native_precision
    from polytomo.projection.devices import describe_device
    from polytomo_workers.worker.devices import take_device

    runtime.limit_threads()
    device, backends = take_device(setup.device, setup.data)
    described = describe_device(device)
    return Ready(
        version=polytomo.__version__,
        device=device,
        device_name=described["name"],
        device_memory_mb=described["memory_mb"],
        threads=runtime.threads(),
        backends=backends,
        methods=tuple(METHODS),
        bfloat16=native_precision(device) == BFLOAT16,
    )


def _write_proc(name: str, value: str) -> None:
    with suppress(OSError):
        Path("/proc/self", name).write_text(value)


def main() -> None:
    """Runs the computing process. It ignores signals to its group, since the first process decides when it stops."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    _write_proc("oom_score_adj", "800")  # When memory runs out, this process should die and its parent say so.
    start_logging()
    Computer(Connection(int(sys.argv[1]))).run()


if __name__ == "__main__":
    main()
