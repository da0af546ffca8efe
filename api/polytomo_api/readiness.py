"""Whether this API can answer requests, and what else is out of order."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from polytomo_workers.ledger import workers
from polytomo_workers.pool import Pool
from polytomo_workers.storage import LAYOUT_KEY

_PATIENCE_SECONDS = 3
_NO_BROKER, _FULL_DISK = "the broker does not answer", "the disk is full"
# Workers find their tasks without the broker, and a full disk is mended by deleting jobs through the API.
BEARABLE = (_NO_BROKER, _FULL_DISK)


class Readiness:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._probes: dict[str, Callable[[], object]] = {
            "the database does not answer": self._read_ledger,
            _NO_BROKER: pool.broker.check,
            "the store cannot be read": self._read_store,
            _FULL_DISK: lambda: pool.require_space(1, "a job"),
        }
        self._threads = ThreadPoolExecutor(len(self._probes), thread_name_prefix="probe")
        self._running: dict[str, Future[object]] = {}

    def faults(self) -> list[str]:
        """Returns what is out of order. A probe that hangs counts as failed, and is not restarted until it returns."""
        for fault, probe in self._probes.items():
            if fault not in self._running or self._running[fault].done():
                self._running[fault] = self._threads.submit(probe)
        probes = dict(self._running)
        wait(probes.values(), _PATIENCE_SECONDS)
        return [fault for fault, probe in probes.items() if not probe.done() or probe.exception()]

    def _read_ledger(self) -> None:
        with self._pool.database.read() as tx:
            workers.live(tx)

    def _read_store(self) -> None:
        if self._pool.storage.get(LAYOUT_KEY) is None:
            raise FileNotFoundError(LAYOUT_KEY)
