"""Scans that the service has checked."""

from anyio.to_thread import run_sync
from fastapi import Request, Response
from pydantic import Field, ValidationError, model_validator
from starlette.exceptions import HTTPException

from polytomo.client.documents import Dataset, Page
from polytomo.errors import InputError, describe
from polytomo.fields import Strict
from polytomo_api import ingest, views
from polytomo_api.answers import tagged
from polytomo_api.bodies import declared_size
from polytomo_api.routes import Cursor, Limit, router_for
from polytomo_api.service import TheCaller, TheService
from polytomo_workers.ledger import owners, tables
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool
from polytomo_workers.refusals import Conflict

router = router_for("datasets")


class Origin(Strict):
    uri: str | None = Field(None, max_length=1024, description="A folder, zip or s3:// prefix under an allowed root")
    upload: str | None = Field(None, max_length=64, description="The id of an upload whose bytes have all arrived")

    @model_validator(mode="after")
    def _one_of_them(self) -> "Origin":
        if (self.uri is None) == (self.upload is None):
            raise ValueError("give either uri or upload")
        return self


_BODIES = {
    "application/zip": {"schema": {"type": "string", "format": "binary"}},
    "application/json": {"schema": Origin.model_json_schema()},
}


@router.post("/datasets", status_code=201, openapi_extra={"requestBody": {"required": True, "content": _BODIES}})
async def add_dataset(request: Request, response: Response, service: TheService, caller: TheCaller) -> Dataset:
    """Takes a zipped scan, or says where one lies. Over 1 GB it is `checking` at first: poll until it is not."""
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind.startswith(("multipart/", "text/")):
        raise HTTPException(415, "The body must be the zip itself, as application/zip, or JSON with a uri.")
    receive = _named if kind == "application/json" else _sent
    dataset = await ingest.finish(service, await receive(request, service.pool, caller))
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return views.dataset(dataset)


async def _named(request: Request, pool: Pool, caller: Caller) -> Row:
    try:
        origin = Origin.model_validate(await request.json())
    except ValidationError as error:
        raise InputError(describe(error)) from None
    if origin.uri is not None:
        return await run_sync(ingest.begin_uri, pool, caller, origin.uri)
    return await run_sync(ingest.find, pool, str(origin.upload), caller)


async def _sent(request: Request, pool: Pool, caller: Caller) -> Row:
    upload = await run_sync(ingest.begin_upload, pool, caller, declared_size(request))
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
    request: Request, service: TheService, caller: TheCaller, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """Newest first."""
    arrived = tables.datasets.c.state != "uploading"
    with service.pool.database.read() as tx:
        rows, more = owners.page(tx, tables.datasets, caller, limit, cursor, arrived)
    return tagged(request, Page[Dataset](items=[views.dataset(row) for row in rows], next=more))


@router.get("/datasets/{id}", response_model=Dataset)
def get_dataset(id: str, request: Request, service: TheService, caller: TheCaller) -> Response:
    dataset = ingest.find(service.pool, id, caller)
    if dataset.state == "uploading":
        raise Conflict(f"Upload {id} is not a dataset yet: finish it with POST /v1/datasets.")
    return tagged(request, views.dataset(dataset))


@router.delete("/datasets/{id}", status_code=204)
def delete_dataset(id: str, service: TheService, caller: TheCaller) -> None:
    """Refused while a job waits or runs on it. Finished results stay, and so do the files at a `uri`."""
    ingest.discard(service.pool, ingest.find(service.pool, id, caller).id)
    note("dataset deleted", dataset=id, by=caller.name)
