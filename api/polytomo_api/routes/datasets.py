"""Scans that the service has checked."""

from anyio.to_thread import run_sync
from fastapi import Request, Response
from pydantic import Field, model_validator

from polytomo.client.documents import Dataset, DatasetState, Page
from polytomo.errors import InputError
from polytomo.fields import Strict, Text
from polytomo_api import ingest, views
from polytomo_api.answers import tagged
from polytomo_api.bodies import body_or_json, declared_size, file_name, is_json, read_json
from polytomo_api.routes import Cursor, Limit, Name, Search, filters, router_for
from polytomo_api.service import TheCaller, TheService
from polytomo_workers.ledger import owners, tables
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool
from polytomo_workers.refusals import Conflict

router = router_for("datasets")
_ZIP = "application/zip"


class Origin(Strict):
    uri: str | None = Field(None, max_length=1024, description="A folder, zip or s3:// prefix under an allowed root")
    upload: str | None = Field(None, max_length=64, description="The id of an upload whose bytes have all arrived")
    name: Text | None = Field(None, description="Default: the upload's name, or the last part of the uri")

    @model_validator(mode="after")
    def _one_of_them(self) -> "Origin":
        if (self.uri is None) == (self.upload is None):
            raise ValueError("give either uri or upload")
        return self


@router.post("/datasets", status_code=201, openapi_extra=body_or_json(_ZIP, Origin))
async def add_dataset(
    request: Request, response: Response, service: TheService, caller: TheCaller, name: Name = None
) -> Dataset:
    """Takes a zipped scan, or JSON that says where one lies.

    A scan over 1 GB, or one of thousands of tiny chunks, is `checking` at first: poll until it is not.
    """
    receive = _named if is_json(request, _ZIP) else _sent
    arrived = await receive(request, service.pool, caller, name or file_name(request))
    dataset = await ingest.finish(service.pool, service.checker, service.checking[caller.name], arrived.id)
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return views.dataset(dataset)


async def _named(request: Request, pool: Pool, caller: Caller, name: str | None) -> Row:
    origin = await read_json(request, Origin)
    name = origin.name or name
    if origin.uri is not None:
        return await run_sync(ingest.begin_uri, pool, caller, origin.uri, name)
    if name:
        return await run_sync(ingest.rename, pool, str(origin.upload), caller, name)
    return await run_sync(ingest.find, pool, str(origin.upload), caller)


async def _sent(request: Request, pool: Pool, caller: Caller, name: str | None) -> Row:
    upload = await run_sync(ingest.begin_upload, pool, caller, declared_size(request), name)
    try:
        upload = await ingest.receive_part(request, pool, upload, resumable=False)
        if not upload.received:
            raise InputError("The body is empty: send a zipped scan.")
    except Exception:
        await run_sync(ingest.discard, pool, upload.id)
        raise
    return upload


@router.get("/datasets", response_model=Page[Dataset])
def list_datasets(
    request: Request,
    service: TheService,
    caller: TheCaller,
    limit: Limit = 50,
    cursor: Cursor = None,
    search: Search = None,
    state: DatasetState | None = None,
) -> Response:
    """Lists datasets, newest first."""
    wanted = tables.datasets.c.state != "uploading", *filters(tables.datasets, search, state=state)
    with service.pool.database.read() as tx:
        rows, more = owners.page(tx, tables.datasets, caller, limit, cursor, *wanted)
    return tagged(request, Page[Dataset](items=[views.dataset(row) for row in rows], next=more))


@router.get("/datasets/{id}", response_model=Dataset)
def get_dataset(id: str, request: Request, service: TheService, caller: TheCaller) -> Response:
    dataset = ingest.find(service.pool, id, caller)
    if dataset.state == "uploading":
        raise Conflict(f"Upload {id} is not a dataset yet: finish it with POST /v1/datasets.")
    return tagged(request, views.dataset(dataset))


@router.delete("/datasets/{id}", status_code=204)
def delete_dataset(id: str, service: TheService, caller: TheCaller) -> None:
    """Deletes a dataset or an upload that no active job uses. Finished results stay, and so do files at a `uri`."""
    ingest.discard(service.pool, ingest.find(service.pool, id, caller).id)
    note("dataset deleted", dataset=id, by=caller.name)
