"""A calibration is `ready` once it is uploaded. One from a dataset is `fitting`, and then `ready` or `invalid`.

A fit is scheduled as a job of one task, which has the calibration's id and is removed when the fit ends.
"""

from typing import Any

from sqlalchemy import delete, insert, select, update

from polytomo_workers.ledger.attempts import StoredCalibration
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.search import searchable
from polytomo_workers.ledger.tables import ACTIVE, calibrations, jobs
from polytomo_workers.refusals import Conflict


def add(tx: Transaction, id: str, owner: str, name: str | None, state: str, **fields: Any) -> Row:
    named = {"id": id, "owner": owner, "name": name, "search_text": searchable(id, name)}
    return tx.row(insert(calibrations).values(state=state, created=tx.now, **named, **fields).returning(calibrations))


def get(tx: Transaction, id: str) -> Row | None:
    return tx.row(select(calibrations).where(calibrations.c.id == id))


def same_fit(tx: Transaction, owner: str, request_digest: str) -> Row | None:
    """Returns the fit that this owner's same request began, if it is still under way."""
    same = jobs.c.owner == owner, jobs.c.state.in_(ACTIVE), jobs.c.is_fit, jobs.c.request_digest == request_digest
    return tx.row(select(calibrations).join(jobs, jobs.c.id == calibrations.c.id).where(*same))


def end_fit(tx: Transaction, id: str, state: str, **fields: Any) -> None:
    tx.change(update(calibrations).where(calibrations.c.id == id).values(state=state, **fields))
    tx.change(delete(jobs).where(jobs.c.id == id))


def invalidate(tx: Transaction, id: str, error: str) -> None:
    tx.change(update(calibrations).where(calibrations.c.id == id).values(state="invalid", error=error))


def stored(calibration: Row) -> StoredCalibration:
    return StoredCalibration(calibration.location, calibration.checksum)


def require_ready(tx: Transaction, id: str) -> Row:
    if (calibration := get(tx, id)) is None:
        raise Conflict(f"Calibration {id} has been deleted.")
    if calibration.state == "invalid":
        raise Conflict(f"Calibration {id} is invalid: {calibration.error}")
    if calibration.state != "ready":
        raise Conflict(f"Calibration {id} is still {calibration.state}: wait until it is ready.")
    return calibration


def remove(tx: Transaction, id: str) -> None:
    """Removes a calibration that no active job uses. A fit that is under way stops."""
    if job := tx.value(select(jobs.c.id).where(jobs.c.state.in_(ACTIVE), jobs.c.calibration == id).limit(1)):
        raise Conflict(f"Calibration {id} is in use by job {job}.")
    tx.change(delete(jobs).where(jobs.c.id == id))
    tx.change(delete(calibrations).where(calibrations.c.id == id))
