"""Runs a dataset's check under a lease, and records the verdict."""

import tempfile
import threading
from contextlib import suppress

from polytomo_workers.chores import Chore
from polytomo_workers.intake.sandbox import inspect
from polytomo_workers.ledger import datasets
from polytomo_workers.ledger.database import Outage, Row
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool
from polytomo_workers.settings import GB

_LANES = 3  # Each check may take POLYTOMO_CHECK_MEMORY_MB.


class Checker:
    """Checks the scans that no request waits for: each owner's in turn, and several owners' side by side."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._lock = pool, threading.Lock()
        self._busy_owners: set[str] = set()
        self.lanes = [Chore("check", pool.settings.lease_seconds / 5, self._check_waiting) for _ in range(_LANES)]

    def wake(self) -> None:
        for lane in self.lanes:
            lane.wake()

    def _check_waiting(self) -> None:
        while claimed := self._claim():
            try:
                check(self._pool, claimed)
            finally:
                with self._lock:
                    self._busy_owners.discard(claimed.owner)

    def _claim(self) -> Row | None:
        with self._lock:
            with self._pool.database.read() as tx:
                if (id := datasets.next_unchecked(tx, self._busy_owners)) is None:
                    return None
            with self._pool.database.write() as tx:
                claimed = datasets.claim_check(tx, id, self._pool.settings.lease_seconds)
            if claimed:
                self._busy_owners.add(claimed.owner)
            return claimed


def check(pool: Pool, claimed: Row, at_once: bool = False) -> Row | None:
    """Returns the dataset afterwards, or None if it was deleted or taken over meanwhile.

    `at_once` says that a request waits. A scan that would take long is then left `checking`, for the `Checker`.
    """
    folder = f"datasets/{claimed.id}"
    location = None if claimed.uri else f"{folder}/scan.{claimed.attempts}"
    origin = {"uri": claimed.uri, "parts": claimed.parts, "zip_sha256": claimed.zip_sha256}
    limits = {"most_bytes": pool.settings.max_scan_gb * GB, "spare_bytes": pool.spare_bytes(), "at_once": at_once}
    with tempfile.TemporaryDirectory(dir=pool.scratch) as scratch:
        order = {**origin, **limits, "location": location, "scratch": scratch}
        verdict = inspect(pool, "scan", order, lambda: _renew(pool, claimed))
    if "later" in verdict:
        note("check deferred", dataset=claimed.id)
        with pool.database.write() as tx:
            return datasets.update_check(tx, claimed, lease_until=0, attempts=claimed.attempts - 1)
    fields = {"state": "invalid"} if "error" in verdict else {"state": "ready", "location": location}
    with pool.database.write() as tx:
        dataset = datasets.update_check(tx, claimed, parts=[], **fields, **verdict)
    if dataset:
        note("dataset checked", dataset=dataset.id, state=dataset.state, size=dataset.size)
        for name in pool.storage.children(folder):
            if f"{folder}/{name}" != dataset.location:
                pool.storage.delete(f"{folder}/{name}")
    return dataset


def _renew(pool: Pool, claimed: Row) -> None:
    with suppress(*Outage), pool.database.write() as tx:
        datasets.update_check(tx, claimed, lease_until=tx.now + pool.settings.lease_seconds)
