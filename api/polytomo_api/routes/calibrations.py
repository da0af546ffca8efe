"""Detector calibrations: uploaded as files, or fitted on a worker from a dataset."""

import hashlib
import tempfile
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from anyio.to_thread import run_sync
from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from polytomo.client.documents import Calibration, CalibrationState, Page
from polytomo.errors import InputError
from polytomo.fields import Strict, Text
from polytomo_api import ingest, views
from polytomo_api.admission import capped, digest_of
from polytomo_api.answers import tagged
from polytomo_api.bodies import body_or_json, declared_size, file_name, is_json, read_json, spool
from polytomo_api.routes import Cursor, Limit, Name, Search, filters, router_for
from polytomo_api.service import Service, TheCaller, TheService
from polytomo_workers.intake.sandbox import inspect
from polytomo_workers.ledger import calibrations, jobs, owners, tables, workers
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.jobs import DEFAULT_PRIORITY, Submission
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool
from polytomo_workers.refusals import Conflict, TooLarge
from polytomo_workers.settings import GB
from polytomo_workers.sources import DAMAGED_CALIBRATION
from polytomo_workers.storage import is_reachable

router = router_for("calibrations")
_BYTES = "application/octet-stream"


class Fit(Strict):
    dataset: str = Field(max_length=64, description="The id of a slab scan, or of a scan of a phantom")
    vials: dict[str, Any] | None = Field(None, description="For a phantom: the content of a vials file")
    name: Text | None = None


@router.post("/calibrations", status_code=201, openapi_extra=body_or_json(_BYTES, Fit))
async def add_calibration(
    request: Request, response: Response, service: TheService, caller: TheCaller, name: Name = None
) -> Calibration:
    """Takes a calibration file, or JSON that asks for a fit. A fit is `fitting` at first: poll until it is not."""
    if is_json(request, _BYTES):
        fit = await read_json(request, Fit)
        dataset = await ingest.ready_dataset(service.pool, fit.dataset, caller)
        id = await run_sync(_queue_fit, service.pool, caller, fit, dataset, fit.name or name or dataset.name)
    else:
        id = await _receive(request, service, caller, name or file_name(request))
    response.headers["Location"] = f"/v1/calibrations/{id}"
    return await run_sync(_status, service.pool, id, caller)


@router.get("/calibrations", response_model=Page[Calibration])
def list_calibrations(
    request: Request,
    service: TheService,
    caller: TheCaller,
    limit: Limit = 50,
    cursor: Cursor = None,
    search: Search = None,
    state: CalibrationState | None = None,
    checksum: Annotated[Text | None, Query()] = None,
) -> Response:
    """Lists calibrations, newest first."""
    wanted = filters(tables.calibrations, search, state=state, checksum=checksum)
    with service.pool.database.read() as tx:
        rows, more = owners.page(tx, tables.calibrations, caller, limit, cursor, *wanted)
        live = workers.live(tx)
        return tagged(request, Page[Calibration](items=[views.calibration(tx, row, live) for row in rows], next=more))


@router.get("/calibrations/{id}", response_model=Calibration)
def get_calibration(id: str, request: Request, service: TheService, caller: TheCaller) -> Response:
    return tagged(request, _status(service.pool, id, caller))


@router.get("/calibrations/{id}/file", response_class=Response, responses={200: {"content": {_BYTES: {}}}})
def download_calibration(id: str, service: TheService, caller: TheCaller) -> Response:
    """Gives the file, for `polytomo reconstruct --calibration`. It carries its own checksum."""
    with service.pool.database.read() as tx:
        row = calibrations.require_ready(tx, owners.find(tx, tables.calibrations, id, caller).id)
    _require_sound(service.pool, row)
    blocks = service.pool.storage.read(row.location, 0, row.size)
    headers = {"Content-Disposition": f'attachment; filename="{id}.cal"', "Content-Length": str(row.size)}
    return StreamingResponse(chain([next(blocks)], blocks), 200, headers, _BYTES)


@router.delete("/calibrations/{id}", status_code=204)
def delete_calibration(id: str, service: TheService, caller: TheCaller) -> None:
    """Deletes a calibration, or stops its fit. Refused while a job waits or runs with it. Finished results stay."""
    with service.pool.database.write() as tx:
        calibrations.remove(tx, owners.find(tx, tables.calibrations, id, caller).id)
    service.pool.storage.delete(f"calibrations/{id}")
    note("calibration deleted", calibration=id, by=caller.name)


def _status(pool: Pool, id: str, caller: Caller) -> Calibration:
    with pool.database.read() as tx:
        return views.calibration(tx, owners.find(tx, tables.calibrations, id, caller), workers.live(tx))


def _require_sound(pool: Pool, calibration: Row) -> None:
    """Refuses a calibration whose file is lost or changed, and marks it so that `submit` sends its own copy again."""
    with suppress(FileNotFoundError), pool.storage.open(calibration.location) as file:
        if hashlib.file_digest(file, "sha256").hexdigest() == calibration.checksum:  # type: ignore[call-overload]
            return
    if not is_reachable(pool.storage):
        raise OSError("the store is out of reach")
    with pool.database.write() as tx:
        calibrations.invalidate(tx, calibration.id, DAMAGED_CALIBRATION)
    raise Conflict(DAMAGED_CALIBRATION)


def _queue_fit(pool: Pool, caller: Caller, fit: Fit, dataset: Row, name: str | None) -> str:
    """Queues a fit, unless the same request has one under way."""
    from polytomo.materials.vials import parse_vials

    if fit.vials is not None:
        parse_vials(fit.vials)
    elif not dataset.summary.get("stacks"):
        raise InputError(f"Dataset {dataset.id} is not a slab scan, so the fit needs the vials of its phantom.")
    priority, digest = capped(pool.settings, caller, DEFAULT_PRIORITY), digest_of(fit)
    with pool.database.write() as tx:
        if same := calibrations.same_fit(tx, caller.name, digest):
            return same.id
        jobs.require_room(tx, pool.settings.max_waiting_jobs)
        submission = Submission(caller.name, dataset.id, {"vials": fit.vials}, priority, request_digest=digest)
        id = jobs.submit_fit(tx, submission, name).id
    pool.announcer.wake()
    note("fit submitted", calibration=id, dataset=dataset.id, owner=caller.name)
    return id


async def _receive(request: Request, service: Service, caller: Caller, name: str | None) -> str:
    pool = service.pool

    def admit(total: int, more: int) -> None:
        if total > (limit := pool.settings.max_calibration_gb) * GB:
            raise TooLarge(f"The calibration has {total / GB:.3g} GB; the limit is {limit:.3g} GB.")
        pool.require_space(more, "this calibration")

    admit(declared_size(request), declared_size(request))
    with tempfile.TemporaryDirectory(dir=pool.scratch) as scratch:
        path = Path(scratch, "calibration")
        if not await spool(request, path, admit):
            raise InputError("The upload was cut short.")
        return await run_sync(_check_and_keep, pool, caller, name, path, limiter=service.checking[caller.name])


def _check_and_keep(pool: Pool, caller: Caller, name: str | None, path: Path) -> str:
    if not (size := path.stat().st_size):
        raise InputError("The body is empty: send a calibration file.")
    if "error" in (verdict := inspect(pool, "calibration", {"path": str(path)})):
        raise InputError(verdict["error"])
    id = tables.new_id()
    location = f"calibrations/{id}/upload"
    pool.storage.adopt(path, location)
    with pool.database.write() as tx:
        calibrations.add(tx, id, caller.name, name, "ready", location=location, size=size, **verdict)
    note("calibration uploaded", calibration=id, owner=caller.name, size=size)
    return id
