"""A scan's way in: its zip arrives in one or more parts, or its uri is named; then it is checked."""

import secrets
import tempfile
from pathlib import Path

from anyio.to_thread import run_sync
from fastapi import Request

from polytomo.errors import InputError
from polytomo_api.bodies import declared_size, spool
from polytomo_api.service import Service
from polytomo_workers import sources
from polytomo_workers.intake import checks
from polytomo_workers.ledger import datasets, owners, tables
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.pool import Pool
from polytomo_workers.refusals import Conflict, TooLarge
from polytomo_workers.settings import GB


def begin_upload(pool: Pool, caller: Caller, size: int, sha256: str | None = None) -> Row:
    """The caller's unfinished upload of the same bytes, or a new one."""
    _require_within_limit(pool, size)
    with pool.database.write() as tx:
        if sha256 and (upload := datasets.unfinished_upload(tx, caller.name, size, sha256)):
            return upload
        pool.require_space(2 * size, "this zip and its content")
        return datasets.add(tx, caller.name, size, zip_sha256=sha256)


def begin_uri(pool: Pool, caller: Caller, uri: str) -> Row:
    place = sources.resolve(uri, pool.settings.dataset_roots)
    size = sources.noise_model(place)[0]
    if not size:
        raise InputError("There is no scan at that uri. In a bucket it must be a Zarr folder, not a zip.")
    _require_within_limit(pool, size)
    with pool.database.write() as tx:
        return datasets.add(tx, caller.name, size, uri=place)


def find(pool: Pool, id: str, caller: Caller) -> Row:
    with pool.database.read() as tx:
        return owners.find(tx, tables.datasets, id, caller)


def discard(pool: Pool, id: str) -> None:
    with pool.database.write() as tx:
        datasets.remove(tx, id)
    pool.storage.delete(f"datasets/{id}")


async def receive_part(request: Request, pool: Pool, upload: Row, *, resumable: bool) -> Row:
    """Of a resumable upload, whatever came before the link broke is kept."""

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


async def finish(service: Service, dataset: Row) -> Row:
    """A small scan is checked now, and leaves nothing behind if it is invalid. A large one is checked later."""
    return await run_sync(_finish, service, dataset.id, limiter=service.checking)


def _keep_part(pool: Pool, upload: Row, part: Path) -> Row:
    size, key = part.stat().st_size, f"datasets/{upload.id}/parts/{upload.received}-{secrets.token_hex(4)}"
    if not size:
        return upload
    pool.storage.adopt(part, key)
    with pool.database.write() as tx:
        return datasets.add_part(tx, upload.id, upload.received, key, size)


def _finish(service: Service, id: str) -> Row:
    pool = service.pool
    with pool.database.write() as tx:
        dataset = _still_there(datasets.get(tx, id))
        if dataset.state != "uploading":
            return dataset
        if not dataset.uri and dataset.received < dataset.size:
            raise Conflict(f"Only {dataset.received} of the upload's {dataset.size} bytes have arrived.")
        dataset = datasets.queue_check(tx, id)
        small = dataset.size <= pool.settings.check_at_once_gb * GB
        claimed = datasets.claim_check(tx, id, pool.settings.lease_seconds) if small else None
    if claimed is None:
        service.checker.wake()
        return dataset
    dataset = _still_there(checks.check(pool, claimed))
    if dataset.state == "invalid":
        discard(pool, id)
        raise InputError(dataset.error)
    return dataset


def _still_there(dataset: Row | None) -> Row:
    if dataset is None:
        raise Conflict("The dataset was deleted meanwhile.")
    return dataset


def _require_within_limit(pool: Pool, size: int) -> None:
    if size > pool.settings.max_scan_gb * GB:
        raise TooLarge(f"The scan has {size / GB:.3g} GB; the limit is {pool.settings.max_scan_gb:.3g} GB.")
