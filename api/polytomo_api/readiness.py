"""Whether this API could take a job now."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from polytomo_workers.ledger import workers
from polytomo_workers.pool import Pool
from polytomo_workers.storage import LAYOUT_KEY

_PATIENCE_SECONDS = 3


class Readiness:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._probes: dict[str, Callable[[], object]] = {
            "the database does not answer": self._read_ledger,
            "the broker does not answer": pool.broker.check,
            "the store cannot be read": self._read_store,
            "the disk is full": lambda: pool.require_space(1, "a job"),
        }
        self._threads = ThreadPoolExecutor(len(self._probes), thread_name_prefix="probe")
        self._running: dict[str, Future[object]] = {}

    def faults(self) -> list[str]:
        """A probe that hangs on a dead link counts as failed, and is not started again until it returns."""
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
