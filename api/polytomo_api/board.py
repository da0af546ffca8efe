"""The status of the jobs that someone polls, kept ready in memory.

One thread asks the ledger five times a second what has changed. A poll then costs no query and never waits on a lock,
however many dashboards there are.
"""

import hashlib
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sqlalchemy import select

from polytomo_api import views
from polytomo_workers.chores import Chore
from polytomo_workers.ledger import jobs, owners, placement, tables, workers
from polytomo_workers.ledger.database import Database, Row, Transaction
from polytomo_workers.ledger.owners import Caller

_REFRESH_SECONDS = 0.2
_ENDED_REFRESH_SECONDS = 0.5  # A job that has ended changes rarely.
_TRUST_SECONDS = 1.0
_WATCH_SECONDS = 30.0
_MOST_WATCHED = 1000


@dataclass
class Status:
    job: Row
    waiting: str | None
    body: bytes
    etag: str
    checked: float
    polled: float


class Board:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._statuses: dict[str, Status] = {}
        self._lock = threading.Lock()
        self.refresher = Chore("board", _REFRESH_SECONDS, self._refresh)

    def peek(self, id: str, caller: Caller) -> Status | None:
        """Returns the status from memory, if the ledger has confirmed it within the last second."""
        status, now = self._statuses.get(id), time.monotonic()
        if status is None or now - status.checked > _TRUST_SECONDS or not caller.sees(status.job.owner):
            return None
        status.polled = now
        return status

    def load(self, id: str, caller: Caller) -> Status:
        started = time.monotonic()
        with self._database.read() as tx:
            job = owners.find(tx, tables.jobs, id, caller)
            status = _status(tx, job, workers.live(tx) if job.needs_mb is not None else (), started, started)
        with self._lock:
            if id in self._statuses or len(self._statuses) < _MOST_WATCHED:
                self._keep_newer(status)
        return status

    def forget(self, id: str) -> None:
        with self._lock:
            self._statuses.pop(id, None)

    def drop_older(self, newer: Iterable[Row]) -> None:
        """Distrusts statuses that are older than these rows, so that a poll never shows less than the list just did."""
        for job in newer:
            if (status := self._statuses.get(job.id)) and status.job.revision < job.revision:
                status.checked = -_TRUST_SECONDS

    def _keep_newer(self, status: Status) -> None:
        known = self._statuses.get(status.job.id)
        if known is None or known.job.revision <= status.job.revision:
            self._statuses[status.job.id] = status

    def _refresh(self) -> None:
        started = time.monotonic()
        with self._lock:
            self._statuses = {id: one for id, one in self._statuses.items() if started - one.polled < _WATCH_SECONDS}
            due = [one for one in self._statuses.values() if started - one.checked > _patience(one.job)]
        if not due:
            return
        with self._database.read() as tx:
            column = tables.jobs.c
            asked = select(column.id, column.revision).where(column.id.in_([one.job.id for one in due]))
            revisions, live = tx.pairs(asked), workers.live(tx)
            for status in due:
                self._update(tx, status, revisions.get(status.job.id), live, started)

    def _update(self, tx: Transaction, old: Status, revision: int | None, live: Sequence[Row], started: float) -> None:
        if revision is None:
            self.forget(old.job.id)
        elif revision == old.job.revision and placement.why_waiting(old.job, live) == old.waiting:
            old.checked = started
        else:
            status = _status(tx, jobs.get(tx, old.job.id), live, started, old.polled)
            with self._lock:
                if old.job.id in self._statuses:
                    self._keep_newer(status)


def _patience(job: Row) -> float:
    return _ENDED_REFRESH_SECONDS if job.finished else 0.0


def _status(tx: Transaction, job: Row, live: Sequence[Row], checked: float, polled: float) -> Status:
    document = views.job(tx, job, live)
    body = document.model_dump_json().encode()
    return Status(job, document.waiting, body, etag_of(body), checked, polled)


def etag_of(body: bytes) -> str:
    return f'"{hashlib.blake2b(body, digest_size=12).hexdigest()}"'
