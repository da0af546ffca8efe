"""The deliveries of a job: one task per destination, which the APIs run so that no worker is held.

A delivery is `waiting` until its job ends, then `queued` and `running` by turns until it has `succeeded` or `failed`.
One that carries images is `skipped` if the job gives none. `due` is when a queued one is next tried, and when a running
one's lease ends. The attempt's number fences every change. `receipts` is what the destination has confirmed, from which
the next attempt goes on.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import ColumnElement, insert, select, update

from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.tables import ACTIVE, deliveries, jobs
from polytomo_workers.refusals import Conflict

_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 30  # So that a destination that is back has its images within a minute or two


def add(tx: Transaction, job: str, needs_result: Mapping[str, bool]) -> None:
    """Adds a waiting delivery for each destination, given by its name and whether it takes images."""
    for name, needed in needs_result.items():
        tx.change(insert(deliveries).values(job=job, name=name, needs_result=needed))


def of_job(tx: Transaction, job: str) -> Sequence[Row]:
    return tx.rows(select(deliveries).where(deliveries.c.job == job).order_by(deliveries.c.number))


def release(tx: Transaction, job: str, succeeded: bool) -> None:
    """Queues the deliveries of a job that has just ended."""
    own = update(deliveries).where(deliveries.c.job == job)
    tx.change(own.values(_queued(tx)))
    if not succeeded:
        tx.change(own.where(deliveries.c.needs_result).values(state="skipped"))


def hold(tx: Transaction, job: str) -> None:
    """Makes the deliveries of a retried job wait for its next end."""
    tx.change(update(deliveries).where(deliveries.c.job == job).values(state="waiting", error=None, receipts={}))


def send_again(tx: Transaction, job: Row, name: str, needs_result: bool) -> None:
    """Makes a delivery due now, and adds it if the job did not name it. One that waits or runs is left as it is.

    One that pauses goes on where it was. One that has ended sends every image again.
    """
    if needs_result and job.state in ("failed", "cancelled"):
        raise Conflict(f"Job {job.id} has no images to send: its state is {job.state}.")
    if all(delivery.name != name for delivery in of_job(tx, job.id)):
        add(tx, job.id, {name: needs_result})
    if job.state not in ACTIVE:
        own = update(deliveries).where(deliveries.c.job == job.id, deliveries.c.name == name)
        tx.change(own.where(deliveries.c.state.not_in(ACTIVE)).values(receipts={}))
        tx.change(own.where(deliveries.c.state != "running").values(_queued(tx)))
    _announce(tx, job.id)


def next_due(tx: Transaction, name: str) -> Row | None:
    """Returns the destination's most overdue delivery: a queued one, or one whose sender has gone silent."""
    due = deliveries.c.name == name, deliveries.c.state.in_(ACTIVE), deliveries.c.due <= tx.now
    return tx.row(select(deliveries).where(*due).order_by(deliveries.c.due, deliveries.c.number).limit(1))


def claim(tx: Transaction, name: str, lease_seconds: float) -> Row | None:
    if (delivery := next_due(tx, name)) is None:
        return None
    held = {"state": "running", "attempts": delivery.attempts + 1, "due": tx.now + lease_seconds}
    return _set(tx, deliveries.c.number == delivery.number, **held)


def renew(tx: Transaction, claimed: Row, lease_seconds: float) -> bool:
    """Extends the lease. Returns False once the delivery is no longer this attempt's."""
    return bool(tx.change(update(deliveries).where(_held(claimed)).values(due=tx.now + lease_seconds)))


def record(tx: Transaction, claimed: Row, receipts: Mapping[str, int]) -> None:
    """Stores what the destination has confirmed so far."""
    if receipts != claimed.receipts:
        tx.change(update(deliveries).where(_held(claimed)).values(receipts=dict(receipts), failures=0))


def succeed(tx: Transaction, claimed: Row) -> None:
    _set(tx, _held(claimed), state="succeeded", error=None)


def fail(tx: Transaction, claimed: Row, error: str) -> None:
    _set(tx, _held(claimed), state="failed", error=error)


def postpone(tx: Transaction, claimed: Row, error: str) -> None:
    """Queues a delivery again, after a pause that doubles with each failure since an image was last confirmed."""
    if (delivery := tx.row(select(deliveries).where(_held(claimed)))) is None:
        return
    pause = min(_FIRST_PAUSE_SECONDS << delivery.failures, _LONGEST_PAUSE_SECONDS)
    _set(tx, _held(claimed), state="queued", error=error, failures=delivery.failures + 1, due=tx.now + pause)


def pass_turn(tx: Transaction, claimed: Row) -> None:
    """Queues a delivery that is going well behind those that are due now."""
    _set(tx, _held(claimed), state="queued", error=None, due=tx.now)


def give_up(tx: Transaction, seconds: float) -> None:
    """Fails the deliveries that have not got through in `seconds`, also those that no API has a destination for."""
    abandoned = (deliveries.c.state == "queued") | ((deliveries.c.state == "running") & (deliveries.c.due < tx.now))
    for delivery in tx.rows(select(deliveries).where(abandoned, deliveries.c.since < tx.now - seconds)):
        cause = delivery.error or "No API sent it: is its name still in POLYTOMO_DESTINATIONS?"
        error = f"Given up after {seconds / 3600:g} hours. {cause}"
        _set(tx, deliveries.c.number == delivery.number, state="failed", error=error)


def _queued(tx: Transaction) -> dict[str, Any]:
    return {"state": "queued", "due": tx.now, "since": tx.now, "failures": 0, "error": None}


def _held(claimed: Row) -> ColumnElement[bool]:
    same = (deliveries.c.number == claimed.number) & (deliveries.c.attempts == claimed.attempts)
    return same & (deliveries.c.state == "running")


def _set(tx: Transaction, which: ColumnElement[bool], **fields: Any) -> Row | None:
    if delivery := tx.row(update(deliveries).where(which).values(fields).returning(deliveries)):
        _announce(tx, delivery.job)
    return delivery


def _announce(tx: Transaction, job: str) -> None:
    """Tells those who poll the job that its status has changed."""
    tx.change(update(jobs).where(jobs.c.id == job).values(revision=jobs.c.revision + 1))
