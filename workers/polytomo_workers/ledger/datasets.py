"""A dataset goes from `uploading` through `checking` to `ready` or `invalid`. One at a `uri` starts at `checking`."""

from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import delete, exists, insert, select, update

from polytomo_workers.ledger.attempts import Source
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.ledger.search import searchable
from polytomo_workers.ledger.tables import ACTIVE, datasets, jobs, new_id
from polytomo_workers.refusals import Conflict

_MOST_CHECKS = 3


def add(tx: Transaction, owner: str, size: int, name: str | None = None, **origin: str | None) -> Row:
    """Adds a dataset that is `uploading`. Its `origin` is its `uri`, or the `zip_sha256` that was announced."""
    id = new_id()
    fields = {"owner": owner, "size": size, "name": name, "search_text": searchable(id, name), **origin}
    new = insert(datasets).values(id=id, state="uploading", created=tx.now, used=tx.now, **fields)
    return tx.row(new.returning(datasets))


def rename(tx: Transaction, id: str, name: str) -> Row:
    return _set(tx, id, name=name, search_text=searchable(id, name))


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


def next_unchecked(tx: Transaction, busy_owners: Collection[str]) -> str | None:
    """Returns the oldest dataset of any other owner that waits for a check, or whose checker has gone silent."""
    waiting = datasets.c.state == "checking", datasets.c.lease_until < tx.now, datasets.c.owner.not_in(busy_owners)
    return tx.value(select(datasets.c.id).where(*waiting).order_by(datasets.c.number).limit(1))


def claim_check(tx: Transaction, id: str, lease_seconds: float) -> Row | None:
    dataset = get(tx, id)
    if dataset is None or dataset.state != "checking" or dataset.lease_until >= tx.now:
        return None
    if dataset.attempts >= _MOST_CHECKS:
        _set(tx, id, state="invalid", error=f"Its check was cut off {_MOST_CHECKS} times: send the scan again.")
        return None
    return _set(tx, id, attempts=dataset.attempts + 1, lease_until=tx.now + lease_seconds)


def update_check(tx: Transaction, claimed: Row, **fields: Any) -> Row | None:
    """Sets `fields`, unless the check was given to another process meanwhile."""
    held = datasets.c.id == claimed.id, datasets.c.state == "checking", datasets.c.attempts == claimed.attempts
    return tx.row(update(datasets).where(*held).values(**fields).returning(datasets))


def source(dataset: Row) -> Source:
    return Source(dataset.location, dataset.uri, dataset.stamp, dataset.checksum)


def require_ready(dataset: Row) -> None:
    if dataset.state == "invalid":
        raise Conflict(f"Dataset {dataset.id} is invalid: {dataset.error}")
    if dataset.state != "ready":
        raise Conflict(f"Dataset {dataset.id} is still {dataset.state}: wait until it is ready.")


def use(tx: Transaction, id: str) -> Row:
    """Marks a dataset as used now, and returns it."""
    if (dataset := _set(tx, id)) is None:
        raise Conflict(f"Dataset {id} has been deleted.")
    return dataset


def remove(tx: Transaction, id: str) -> None:
    if job := tx.row(select(jobs).where(jobs.c.dataset == id, jobs.c.state.in_(ACTIVE)).limit(1)):
        raise Conflict(f"Dataset {id} is in use by {'calibration' if job.is_fit else 'job'} {job.id}.")
    tx.change(delete(datasets).where(datasets.c.id == id))


def expire(tx: Transaction, states: Sequence[str], seconds: float, limit: int) -> Sequence[str]:
    """Removes datasets that have lain unused for `seconds`, and that no job on record names."""
    unused = datasets.c.used < tx.now - seconds, ~exists().where(jobs.c.dataset == datasets.c.id)
    ids = tx.values(select(datasets.c.id).where(datasets.c.state.in_(states), *unused).limit(limit))
    tx.change(delete(datasets).where(datasets.c.id.in_(ids)))
    return ids


def _set(tx: Transaction, id: str, **fields: Any) -> Row:
    return tx.row(update(datasets).where(datasets.c.id == id).values(used=tx.now, **fields).returning(datasets))
