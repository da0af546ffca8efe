"""A job's life: submitted, cancelled, failed, retried and removed."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import delete, func, insert, select, update

from polytomo.errors import InputError
from polytomo_workers.ledger import datasets
from polytomo_workers.ledger.attempts import PREPARE, STITCH
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.progress import PREPARE_WEIGHT, STITCH_WEIGHT, summarise
from polytomo_workers.ledger.tables import ACTIVE, jobs, tasks
from polytomo_workers.refusals import Conflict, QueueFull

_FIRST, _LAST = -1, 2**30


@dataclass(frozen=True)
class Submission:
    owner: str
    dataset: str
    options: dict[str, Any]
    priority: int = 5
    idempotency_key: str | None = None
    request_digest: str | None = None


def earlier(tx: Transaction, submission: Submission) -> str | None:
    """The job that this owner already made with this key."""
    if submission.idempotency_key is None:
        return None
    same_key = jobs.c.owner == submission.owner, jobs.c.idempotency_key == submission.idempotency_key
    job = tx.row(select(jobs.c.id, jobs.c.request_digest).where(*same_key))
    if job and job.request_digest != submission.request_digest:
        raise InputError(f"This Idempotency-Key made job {job.id} from a different body.")
    return job.id if job else None


def require_room(tx: Transaction, most_waiting: int) -> None:
    if count(tx, "queued") >= most_waiting:
        raise QueueFull(f"The queue is at its limit of {most_waiting:,} waiting jobs: try again later.")


def count(tx: Transaction, state: str) -> int:
    return int(tx.value(select(func.count()).select_from(jobs).where(jobs.c.state == state)))


def submit(tx: Transaction, submission: Submission) -> str:
    id, options = secrets.token_hex(12), submission.options
    datasets.use(tx, submission.dataset)
    shown = {"method": options["method"], "label": options["label"], "state": "queued", "needs_mb": 0}
    tx.change(insert(jobs).values(id=id, created=tx.now, **shown, **vars(submission)))
    tx.change(insert(tasks).values(job=id, name=PREPARE, position=_FIRST, weight=PREPARE_WEIGHT))
    tx.change(insert(tasks).values(job=id, name=STITCH, position=_LAST, weight=STITCH_WEIGHT, blocked=True))
    return id


def cancel(tx: Transaction, job: Row) -> None:
    if job.state in ACTIVE:
        end(tx, job.id, "cancelled")
    elif job.state != "cancelled":
        raise Conflict(f"Job {job.id} has already {job.state}.")


def end(tx: Transaction, id: str, state: str, **fields: Any) -> None:
    """Its unfinished tasks are cancelled, which their workers learn when they next renew."""
    tx.change(update(tasks).where(tasks.c.job == id, tasks.c.state.in_(ACTIVE)).values(state="cancelled"))
    refresh(tx, id, state=state, finished=tx.now, untidy=jobs.c.untidy + 1, **fields)


def retry(tx: Transaction, job: Row) -> None:
    if job.state not in ("failed", "cancelled"):
        raise Conflict(f"Only a failed or cancelled job can be retried, and job {job.id} is in state {job.state}.")
    datasets.use(tx, job.dataset)
    unfinished = tasks.c.job == job.id, tasks.c.state != "succeeded"
    tx.change(update(tasks).where(*unfinished).values(state="queued", deaths=0, worker=None))
    refresh(tx, job.id, state="queued", error=None, finished=None)


def remove(tx: Transaction, job: Row) -> None:
    if job.state in ACTIVE:
        raise Conflict(f"Job {job.id} is {job.state}: cancel it before you delete it.")
    tx.change(delete(jobs).where(jobs.c.id == job.id))


def expire(tx: Transaction, seconds: float, limit: int) -> Sequence[str]:
    """Removes jobs that ended `seconds` ago or earlier."""
    ids = tx.values(select(jobs.c.id).where(jobs.c.finished < tx.now - seconds).limit(limit))
    tx.change(delete(jobs).where(jobs.c.id.in_(ids)))
    return ids


def get(tx: Transaction, id: str) -> Row:
    return tx.row(select(jobs).where(jobs.c.id == id))


def tasks_of(tx: Transaction, *ids: str) -> Sequence[Row]:
    return tx.rows(select(tasks).where(tasks.c.job.in_(ids)).order_by(tasks.c.position))


def refresh(tx: Transaction, id: str, **fields: Any) -> None:
    """Sets `fields`, and derives the job's summary from its tasks. Every change that a poll shows ends here."""
    job = get(tx, id)
    summary = summarise(fields.get("state", job.state), job.progress, tasks_of(tx, id))
    tx.change(update(jobs).where(jobs.c.id == id).values(revision=job.revision + 1, **summary, **fields))
