"""Removes what has expired, and the files that the ledger does not count.

A row is always made before its files and removed before them, so whatever is listed first and then not found in the
ledger is an orphan.
"""

import time
from collections.abc import Iterable

from sqlalchemy import Table, select, update

from polytomo_workers.ledger import datasets, deliveries, jobs, tables
from polytomo_workers.ledger.attempts import PREPARE, STITCH, attempt_prefix
from polytomo_workers.ledger.database import Row
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool
from polytomo_workers.settings import DAY
from polytomo_workers.storage.base import Storage
from polytomo_workers.storage.folder import FolderStorage

_BATCH = 200


def tidy_jobs(pool: Pool) -> None:
    """Deletes the attempts that no longer count, of jobs that have ended or that a late worker wrote to."""
    column = tables.jobs.c
    with pool.database.read() as tx:
        untidy = tx.rows(select(column.id, column.untidy).where(column.untidy > 0).limit(_BATCH))
    for id, reasons in untidy:
        written = {f"jobs/{id}/{name}" for name in pool.storage.children(f"jobs/{id}")}
        with pool.database.read() as tx:
            needed = set(_needed(jobs.get(tx, id), jobs.tasks_of(tx, id)))
        for prefix in written - needed:
            pool.storage.delete(prefix)
        with pool.database.write() as tx:
            tx.change(update(tables.jobs).where(column.id == id, column.untidy == reasons).values(untidy=0))


def _needed(job: Row, tasks: Iterable[Row]) -> Iterable[str]:
    for task in tasks:
        kept = task.state == "succeeded" and (job.state != "succeeded" or task.name in (PREPARE, STITCH))
        if kept or task.state == "running":
            yield attempt_prefix(job.id, task.name, task.attempts)
        if task.checkpoint_attempt:
            yield attempt_prefix(job.id, task.name, task.checkpoint_attempt)


def expire(pool: Pool) -> None:
    """Ends stale deliveries and uploads. Jobs and scans go only where the operator has set a retention."""
    settings = pool.settings
    with pool.database.write() as tx:
        deliveries.give_up(tx, settings.delivery_hours * 3600)
        gone = [f"datasets/{id}" for id in datasets.expire(tx, ["uploading"], settings.orphan_days * DAY, _BATCH)]
        if settings.retention_days:
            seconds = settings.retention_days * DAY
            gone += [f"jobs/{id}" for id in jobs.expire(tx, seconds, _BATCH)]
            gone += [f"datasets/{id}" for id in datasets.expire(tx, ["ready", "invalid"], seconds, _BATCH)]
    for prefix in gone:
        pool.storage.delete(prefix)
        note("expired", prefix=prefix)


def sweep_orphans(pool: Pool) -> None:
    """Deletes old orphans. Young ones stay, which leaves time to save results after a backup was restored."""
    before = time.time() - pool.settings.orphan_days * DAY
    for table in (tables.jobs, tables.datasets, tables.calibrations):
        _delete_old(pool.storage, _unknown(pool, table), before)
    local = FolderStorage(pool.scratch.parent)
    _delete_old(
        local, [f"scratch/{path.name}" for path in pool.scratch.iterdir() if path.stat().st_mtime < before], before
    )


def _unknown(pool: Pool, table: Table) -> list[str]:
    stored = set(pool.storage.children(table.name))
    with pool.database.read() as tx:
        return [f"{table.name}/{id}" for id in stored - set(tx.values(select(table.c.id)))]


def _delete_old(storage: Storage, prefixes: Iterable[str], before: float) -> None:
    for prefix in prefixes:
        if all(entry.modified < before for entry in storage.files(prefix)):
            storage.delete(prefix)
            note("orphan removed", prefix=prefix)
