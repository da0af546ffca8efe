"""A dataset goes from `uploading` through `checking` to `ready` or `invalid`. One at a `uri` starts at `checking`."""

import secrets
from collections.abc import Sequence
from typing import Any

from sqlalchemy import delete, exists, insert, select, update

from polytomo_workers.ledger.attempts import Source
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.tables import ACTIVE, datasets, jobs
from polytomo_workers.refusals import Conflict

_MOST_CHECKS = 3


def add(tx: Transaction, owner: str, size: int, *, uri: str | None = None, zip_sha256: str | None = None) -> Row:
    fields = {"owner": owner, "size": size, "uri": uri, "zip_sha256": zip_sha256, "created": tx.now, "used": tx.now}
    return tx.row(insert(datasets).values(id=secrets.token_hex(12), state="uploading", **fields).returning(datasets))


def get(tx: Transaction, id: str) -> Row | None:
    return tx.row(select(datasets).where(datasets.c.id == id))


def unfinished_upload(tx: Transaction, owner: str, size: int, zip_sha256: str) -> Row | None:
    same = datasets.c.owner == owner, datasets.c.size == size, datasets.c.zip_sha256 == zip_sha256
    return tx.row(select(datasets).where(datasets.c.state == "uploading", *same))


def add_part(tx: Transaction, id: str, offset: int, key: str, size: int) -> Row:
    upload = get(tx, id)
    if upload is None or upload.state != "uploading" or upload.received != offset:
        raise Conflict("The upload has moved on or was deleted meanwhile: ask for its offset again.")
    received = offset + size
    return _set(tx, id, parts=[*upload.parts, [key, size]], received=received, size=max(upload.size, received))


def queue_check(tx: Transaction, id: str) -> Row:
    return _set(tx, id, state="checking")


def unchecked(tx: Transaction) -> Sequence[str]:
    """Those that wait for a check, or whose checker has gone silent."""
    waiting = datasets.c.state == "checking", datasets.c.lease_until < tx.now
    return tx.values(select(datasets.c.id).where(*waiting).order_by(datasets.c.number))


def claim_check(tx: Transaction, id: str, lease_seconds: float) -> Row | None:
    dataset = get(tx, id)
    if dataset is None or dataset.state != "checking" or dataset.lease_until >= tx.now:
        return None
    if dataset.attempts >= _MOST_CHECKS:
        _set(tx, id, state="invalid", error=f"Its check was cut off {_MOST_CHECKS} times: send the scan again.")
        return None
    return _set(tx, id, attempts=dataset.attempts + 1, lease_until=tx.now + lease_seconds)


def update_check(tx: Transaction, claimed: Row, **fields: Any) -> Row | None:
    """Changes nothing once the check was given to another process."""
    held = datasets.c.id == claimed.id, datasets.c.state == "checking", datasets.c.attempts == claimed.attempts
    return tx.row(update(datasets).where(*held).values(**fields).returning(datasets))


def source(dataset: Row) -> Source:
    return Source(dataset.location, dataset.uri, dataset.stamp, dataset.checksum)


def require_ready(dataset: Row) -> None:
    if dataset.state == "invalid":
        raise Conflict(f"Dataset {dataset.id} is invalid: {dataset.error}")
    if dataset.state != "ready":
        raise Conflict(f"Dataset {dataset.id} is still {dataset.state}: wait until it is ready.")


def use(tx: Transaction, id: str) -> None:
    if not _set(tx, id):
        raise Conflict(f"Dataset {id} has been deleted.")


def remove(tx: Transaction, id: str) -> None:
    if job := tx.value(select(jobs.c.id).where(jobs.c.dataset == id, jobs.c.state.in_(ACTIVE)).limit(1)):
        raise Conflict(f"Dataset {id} is in use by job {job}.")
    tx.change(delete(datasets).where(datasets.c.id == id))


def expire(tx: Transaction, states: Sequence[str], seconds: float, limit: int) -> Sequence[str]:
    """Removes datasets that have lain unused for `seconds`, and that no job on record names."""
    unused = datasets.c.used < tx.now - seconds, ~exists().where(jobs.c.dataset == datasets.c.id)
    ids = tx.values(select(datasets.c.id).where(datasets.c.state.in_(states), *unused).limit(limit))
    tx.change(delete(datasets).where(datasets.c.id.in_(ids)))
    return ids


def _set(tx: Transaction, id: str, **fields: Any) -> Row:
    return tx.row(update(datasets).where(datasets.c.id == id).values(used=tx.now, **fields).returning(datasets))
