"""A scan's way in: its zip arrives in one or more parts, or its uri is named; then it is checked."""

import secrets
import tempfile
import time
from pathlib import Path

import anyio
from anyio.to_thread import run_sync
from fastapi import Request

from polytomo.client.documents import name_of
from polytomo.errors import InputError
from polytomo_api.bodies import declared_size, spool
from polytomo_workers import sources
from polytomo_workers.intake import checks
from polytomo_workers.ledger import datasets, owners, tables
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.pool import Pool
from polytomo_workers.refusals import Conflict, TooLarge
from polytomo_workers.settings import GB

_POLL_SECONDS = 0.25
_UPLOAD_WAIT_SECONDS = 3  # For a deferred check, before the upload is answered with `checking`
_SUBMISSION_WAIT_SECONDS = 900  # For the same check, when a job names the dataset right after its upload


def begin_upload(pool: Pool, caller: Caller, size: int, name: str | None, sha256: str | None = None) -> Row:
    """Returns the caller's unfinished upload of the same bytes, or a new one."""
    _require_within_limit(pool, size)
    with pool.database.write() as tx:
        if sha256 and (upload := datasets.unfinished_upload(tx, caller.name, size, sha256)):
            return datasets.rename(tx, upload.id, name) if name else upload
        pool.require_space(2 * size, "this zip and its content")
        return datasets.add(tx, caller.name, size, name, zip_sha256=sha256)


def begin_uri(pool: Pool, caller: Caller, uri: str, name: str | None) -> Row:
    place = sources.resolve(uri, pool.settings.dataset_roots)
    size = sources.survey_uri(place)[0]
    if not size:
        raise InputError("There is no scan at that uri. In a bucket it must be a Zarr folder, not a zip.")
    _require_within_limit(pool, size)
    with pool.database.write() as tx:
        return datasets.add(tx, caller.name, size, name or name_of(place), uri=place)


def find(pool: Pool, id: str, caller: Caller) -> Row:
    with pool.database.read() as tx:
        return owners.find(tx, tables.datasets, id, caller)


def rename(pool: Pool, id: str, caller: Caller, name: str) -> Row:
    with pool.database.write() as tx:
        return datasets.rename(tx, owners.find(tx, tables.datasets, id, caller).id, name)


def discard(pool: Pool, id: str) -> None:
    with pool.database.write() as tx:
        datasets.remove(tx, id)
    pool.storage.delete(f"datasets/{id}")


async def receive_part(request: Request, pool: Pool, upload: Row, *, resumable: bool) -> Row:
    """Stores the body as the next part. Of a resumable upload, whatever came before the link broke is kept."""

    def admit(total: int, more: int) -> None:
        if resumable and upload.received + total > upload.size:
            raise TooLarge(f"The upload was declared as {upload.size} bytes, and this part runs past that.")
        _require_within_limit(pool, total)
        pool.require_space(more, "this upload")

    admit(declared_size(request), 0)
    with tempfile.TemporaryDirectory(dir=pool.scratch) as scratch:
        part = Path(scratch, "part")
        if not await spool(request, part, admit) and not resumable:
            raise InputError("The upload was cut short.")
        return await run_sync(_keep_part, pool, upload, part)


async def finish(pool: Pool, checker: checks.Checker, limiter: anyio.CapacityLimiter, id: str) -> Row:
    """Checks a scan now if that is quick, and leaves nothing behind if it is invalid. Others stay `checking`."""
    dataset = await run_sync(_check_if_small, pool, id, limiter=limiter)
    if dataset.state == "checking":
        checker.wake()
        dataset = await _await_check(pool, dataset, _UPLOAD_WAIT_SECONDS)
    if dataset.state == "invalid" and _is_small(pool, dataset):
        await run_sync(discard, pool, id)
        raise InputError(dataset.error)
    return dataset


async def ready_dataset(pool: Pool, id: str, caller: Caller) -> Row:
    """Returns a dataset for a job or a fit. A script may submit right after a small upload, so its check is awaited."""
    dataset = await _await_check(pool, await run_sync(find, pool, id, caller), _SUBMISSION_WAIT_SECONDS)
    datasets.require_ready(dataset)
    return dataset


async def _await_check(pool: Pool, dataset: Row, seconds: float) -> Row:
    def reread() -> Row:
        with pool.database.read() as tx:
            return _still_there(datasets.get(tx, dataset.id))

    deadline = time.monotonic() + seconds
    while dataset.state == "checking" and _is_small(pool, dataset) and time.monotonic() < deadline:
        await anyio.sleep(_POLL_SECONDS)
        dataset = await run_sync(reread)
    return dataset


def _keep_part(pool: Pool, upload: Row, part: Path) -> Row:
    size, key = part.stat().st_size, f"datasets/{upload.id}/parts/{upload.received}-{secrets.token_hex(4)}"
    if not size:
        return upload
    pool.storage.adopt(part, key)
    with pool.database.write() as tx:
        return datasets.add_part(tx, upload.id, upload.received, key, size)


def _check_if_small(pool: Pool, id: str) -> Row:
    with pool.database.write() as tx:
        dataset = _still_there(datasets.get(tx, id))
        if dataset.state != "uploading":
            return dataset
        if not dataset.uri and dataset.received < dataset.size:
            raise Conflict(f"Only {dataset.received} of the upload's {dataset.size} bytes have arrived.")
        dataset = datasets.queue_check(tx, id)
        claimed = datasets.claim_check(tx, id, pool.settings.lease_seconds) if _is_small(pool, dataset) else None
    return _still_there(checks.check(pool, claimed, at_once=True)) if claimed else dataset


def _is_small(pool: Pool, dataset: Row) -> bool:
    return dataset.size <= pool.settings.check_at_once_gb * GB


def _still_there(dataset: Row | None) -> Row:
    if dataset is None:
        raise Conflict("The dataset was deleted meanwhile.")
    return dataset


def _require_within_limit(pool: Pool, size: int) -> None:
    if size > pool.settings.max_scan_gb * GB:
        raise TooLarge(f"The scan has {size / GB:.3g} GB; the limit is {pool.settings.max_scan_gb:.3g} GB.")
