"""What every process of the service shares: a ledger, a store and a broker."""

import json
import secrets
import shutil
import time
from pathlib import Path

from sqlalchemy import insert, select

from polytomo.errors import InputError
from polytomo_workers.broker import Broker
from polytomo_workers.chores import Chore
from polytomo_workers.ledger import leases, placement, scheduling, tables, workers
from polytomo_workers.ledger.database import Database, Outage
from polytomo_workers.logs import note, warn
from polytomo_workers.refusals import TooLarge
from polytomo_workers.settings import GB, Settings
from polytomo_workers.storage import LAYOUT_KEY, local_path, open_storage

_LAYOUT_VERSION = 1
_START_PATIENCE_SECONDS = 60
_MOST_SPARE = 0.02  # Of the disk, so that a small one is still of use


class Pool:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.broker = Broker(settings)
        self.database = Database(settings.database_url, settings.data)
        top = _store_url(settings)
        try:
            settings.data.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {settings.data}: {error.strerror}.") from None
        self.id = self._open_ledger()
        self.storage = open_storage(f"{top}/{self.id}")
        self.announcer = Chore("announce", settings.lease_seconds, self.announce)
        self.sweeper = Chore("sweep", settings.lease_seconds / 15, self._sweep)

    @property
    def scratch(self) -> Path:
        """A local folder from which `storage.adopt` is cheapest."""
        return (self.storage.folder or self.settings.data) / "scratch"

    def lay_out_store(self) -> None:
        """Marks the store as this pool's. Only the API does so, so that a worker with another store notices."""
        try:
            layout = self.storage.get(LAYOUT_KEY)
            if layout is None:
                self.storage.put(LAYOUT_KEY, json.dumps({"version": _LAYOUT_VERSION}).encode())
            self.scratch.mkdir(exist_ok=True)
        except Exception as error:
            raise OSError(f"Cannot write to the store at {self.storage.url}: {_first_line(error)}") from None
        if layout is not None and json.loads(layout)["version"] > _LAYOUT_VERSION:
            raise InputError("The store was laid out by a later Polytomo: upgrade this one.")

    def free_bytes(self) -> int:
        """Returns the free space in the store's folder or, with a bucket, where uploads are unpacked."""
        return shutil.disk_usage(self.scratch).free

    def spare_bytes(self) -> float:
        """Returns the space that is kept free, so that running jobs and the ledger can go on."""
        return min(self.settings.min_free_gb * GB, _MOST_SPARE * shutil.disk_usage(self.scratch).total)

    def require_space(self, size: int, purpose: str) -> None:
        free = max(0.0, self.free_bytes() - self.spare_bytes())
        if size > free:
            raise TooLarge(
                f"Not enough disk space: {purpose} needs {size / GB:.3g} GB, and {free / GB:.3g} GB is free."
            )

    def _open_ledger(self) -> str:
        """Migrates the ledger and returns its id. It waits for a database that starts later than this process."""
        deadline = time.monotonic() + _START_PATIENCE_SECONDS
        while True:
            try:
                self.database.migrate()
                with self.database.write() as tx:
                    new = insert(tables.pool).values(id=secrets.token_hex(6), swept=tx.now, deaths=0)
                    return str(tx.value(select(tables.pool.c.id)) or tx.value(new.returning(tables.pool.c.id)))
            except Outage as error:
                cause = _first_line(getattr(error, "orig", error))
                if time.monotonic() > deadline or not self.settings.database_url:
                    raise OSError(f"Cannot use the database: {cause}") from None
                warn("waiting for the database", cause=cause)
                time.sleep(1)

    def announce(self) -> None:
        """Wakes the idle workers that fit a waiting task."""
        with self.database.read() as tx:
            live = workers.live(tx)
            idle = [worker for worker in live if worker.job is None and not worker.draining]
            wanted = [worker.id for worker in idle if scheduling.has_work(tx, worker, live)]
        if wanted:
            self.broker.wake(wanted)

    def _sweep(self) -> None:
        """Takes back the work of lost workers. Any live process does so, unless another just did."""
        with self.database.read() as tx:
            if 0 <= tx.now - tx.value(select(tables.pool.c.swept)) < self.settings.lease_seconds / 20:
                return
        with self.database.write() as tx:
            lapsed, silent = leases.lapse(tx, self.settings.lease_seconds), workers.mark_silent(tx)
            stranded = placement.free_stranded(tx)
        for task in lapsed:
            warn("lease lapsed", job=task.job, task=task.name, attempt=task.attempts, worker=task.worker)
        for job in stranded:
            note("job starts over, since its version or back end has left the pool", job=job)
        if lapsed or stranded:
            self.announcer.wake()
        if silent:
            self.broker.forget(silent)


def _store_url(settings: Settings) -> str:
    url = settings.store_url or str(settings.data / "store")
    return url.rstrip("/") if url.startswith("s3://") else str(local_path(url).absolute())


def _first_line(error: object) -> str:
    return str(error).partition("\n")[0]
