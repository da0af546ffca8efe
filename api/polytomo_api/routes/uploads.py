"""Uploads in parts, which go on where a broken link left them."""

from typing import Annotated

from anyio.to_thread import run_sync
from fastapi import Header, Request
from pydantic import Field

from polytomo.client.documents import Upload
from polytomo.fields import Strict, Text
from polytomo_api import ingest, views
from polytomo_api.routes import router_for
from polytomo_api.service import TheCaller, TheService
from polytomo_workers.refusals import Conflict

router = router_for("uploads")
_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


class Zip(Strict):
    size: int = Field(ge=1, le=2**62, description="Bytes")
    sha256: str | None = Field(
        None, pattern=r"^[0-9a-f]{64}$", description="Without it, the upload is always a new one"
    )
    name: Text | None = Field(None, description="The dataset's name")


@router.post("/uploads", status_code=201)
def begin_upload(zip: Zip, service: TheService, caller: TheCaller) -> Upload:
    """Begins an upload, or finds your unfinished one of the same zip. Finish it with `POST /v1/datasets`."""
    return views.upload(ingest.begin_upload(service.pool, caller, zip.size, zip.name, zip.sha256))


@router.get("/uploads/{id}")
def get_upload(id: str, service: TheService, caller: TheCaller) -> Upload:
    return views.upload(ingest.find(service.pool, id, caller))


@router.patch("/uploads/{id}", openapi_extra={"requestBody": {"required": True, "content": _BYTES}})
async def add_part(
    id: str, upload_offset: Annotated[int, Header(ge=0)], request: Request, service: TheService, caller: TheCaller
) -> Upload:
    """Appends the body. `Upload-Offset` must be the upload's `offset`."""
    upload = await run_sync(ingest.find, service.pool, id, caller)
    if upload.state != "uploading" or upload.received != upload_offset:
        raise Conflict(f"The upload is at offset {views.upload(upload).offset}, not {upload_offset}.")
    return views.upload(await ingest.receive_part(request, service.pool, upload, resumable=True))
