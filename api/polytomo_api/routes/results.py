"""A finished job's result, and a running job's preview."""

import json
from typing import TYPE_CHECKING, Annotated, Any, Literal

from anyio.to_thread import run_sync
from fastapi import Query, Request, Response

from polytomo.client.documents import ResultFile, ResultFiles
from polytomo.fields import Strict
from polytomo.roi import Rois
from polytomo_api.answers import stored_file, zip_download
from polytomo_api.routes import router_for
from polytomo_api.service import Service, TheCaller, TheService
from polytomo_workers.ledger import owners, tables
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.refusals import Conflict, NotFound
from polytomo_workers.storage.manifest import Manifest

if TYPE_CHECKING:
    from polytomo.result import Result

router = router_for("results")
Window = Annotated[float | None, Query(allow_inf_nan=False, description="In 1/mm")]


class Regions(Strict):
    rois: Rois


def _gives(*media_types: str) -> dict[str, Any]:
    return {"response_class": Response, "responses": {200: {"content": {kind: {} for kind in media_types}}}}


_ZARR = _gives("application/octet-stream", "application/json")


@router.get("/jobs/{id}/metrics")
def get_metrics(id: str, service: TheService, caller: TheCaller) -> dict[str, Any]:
    manifest = _image(service, id, caller)
    root = json.loads(b"".join(manifest.read_whole("zarr.json")))
    return dict(root["attributes"]["polytomo"]["metrics"])


@router.get("/jobs/{id}/files")
def list_files(id: str, service: TheService, caller: TheCaller) -> ResultFiles:
    """The result's keys with their checksums, for a download that can be resumed and verified."""
    files = _image(service, id, caller).files
    return ResultFiles(items=[ResultFile(key=key, **file._asdict()) for key, file in files.items()])


@router.get("/jobs/{id}/result.zip", **_gives("application/zip"))
def download_result(id: str, service: TheService, caller: TheCaller) -> Response:
    """Each file is checked against its checksum on the way; one that differs breaks the download off."""
    from polytomo.result.exports.delivery import zipped

    manifest = _image(service, id, caller)
    manifest.check_sizes()
    return zip_download(zipped((key, manifest.read_whole(key)) for key in manifest.files), f"{id}.zarr")


@router.get("/jobs/{id}/result/{key:path}", **_ZARR)
@router.head("/jobs/{id}/result/{key:path}", include_in_schema=False)
def read_result(id: str, key: str, request: Request, service: TheService, caller: TheCaller) -> Response:
    """The result as Zarr over HTTP, with ranges."""
    return stored_file(request, _image(service, id, caller), key)


@router.get("/jobs/{id}/preview/{key:path}", **_ZARR)
@router.head("/jobs/{id}/preview/{key:path}", include_in_schema=False)
def read_preview(id: str, key: str, request: Request, service: TheService, caller: TheCaller) -> Response:
    """A coarse picture in the result's format, there as soon as the job's `preview` is true."""
    return stored_file(request, _image(service, id, caller, preview=True), key)


@router.get("/jobs/{id}/slice.png", **_gives("image/png"))
async def draw_slice(
    id: str,
    service: TheService,
    caller: TheCaller,
    axis: Literal["z", "y", "x"] = "z",
    index: int | None = None,
    bin: int = 0,
    low: Window = None,
    high: Window = None,
    preview: bool = False,
) -> Response:
    """By default the middle slice of the first bin, in a window that suits it."""

    def draw() -> bytes:
        from polytomo.result.pictures import slice_png

        return slice_png(_open(_image(service, id, caller, preview)), axis, index, bin, low, high)

    return Response(await run_sync(draw, limiter=service.rendering), media_type="image/png")


@router.post("/jobs/{id}/measure")
async def measure_regions(id: str, regions: Regions, service: TheService, caller: TheCaller) -> dict[str, Any]:
    def read() -> dict[str, Any]:
        from polytomo.result.measure import measure

        return measure(_open(_image(service, id, caller)), regions.rois)

    return await run_sync(read, limiter=service.rendering)


@router.get("/jobs/{id}/export.zip", **_gives("application/zip"))
def export_result(
    id: str,
    service: TheService,
    caller: TheCaller,
    format: Annotated[str, Query(description="dicom, nifti or tiff", examples=["nifti"])],
    image: Annotated[str | None, Query(description="An image beside the result, such as `materials`")] = None,
) -> Response:
    from polytomo.result.exports import export_zip

    manifest = _image(service, id, caller)
    manifest.check_sizes()
    return zip_download(export_zip(_open(manifest), format, image), f"{id}-{format}")


def _image(service: Service, id: str, caller: Caller, preview: bool = False) -> Manifest:
    with service.pool.database.read() as tx:
        job = owners.find(tx, tables.jobs, id, caller)
    if preview and job.preview is None:
        raise NotFound(f"Job {id} has no preview.")
    if not preview and job.result is None:
        raise Conflict(f"Job {id} has no result: its state is {job.state}.")
    return service.manifest(job.preview if preview else job.result)


def _open(manifest: Manifest) -> "Result":
    from polytomo.result import open_result

    return open_result(manifest.storage.zarr(manifest.prefix))
