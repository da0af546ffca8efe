"""A finished job's result, and a running job's preview."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, Literal

from anyio.to_thread import run_sync
from fastapi import Query, Request, Response
from pydantic import Field

from polytomo.client.documents import ResultFile, ResultFiles
from polytomo.fields import Strict, Text
from polytomo.roi import Rois
from polytomo_api.answers import stored_file, zip_download
from polytomo_api.routes import router_for
from polytomo_api.service import Service, TheCaller, TheService
from polytomo_workers.ledger import owners, tables
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.refusals import Conflict, NotFound
from polytomo_workers.storage.base import Damaged
from polytomo_workers.storage.manifest import Manifest

if TYPE_CHECKING:
    from polytomo.result import Result

router = router_for("results")
Window = Annotated[float | None, Query(allow_inf_nan=False, description="In the image's unit: 1/mm, or mg/mL")]
_IMAGES = "`bins` (the default), `sum`, `materials`, `mono`, `residual`, `vnc`, or another that the result holds"
Image = Annotated[str | None, Query(description=_IMAGES)]


class Regions(Strict):
    rois: Rois
    image: Text | None = Field(None, description=_IMAGES)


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
    from polytomo.result.exports.zips import zipped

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
    image: Image = None,
) -> Response:
    """By default the middle slice of the first bin, in a window that suits it."""

    def draw() -> bytes:
        from polytomo.result.images import choose_image
        from polytomo.result.pictures import slice_png

        with _opened(_image(service, id, caller, preview)) as result:
            return slice_png(choose_image(result, image), axis, index, bin, low, high)

    return Response(await run_sync(draw, limiter=service.rendering), media_type="image/png")


@router.post("/jobs/{id}/measure", response_model=dict[str, Any], responses={200: {"content": {"text/csv": {}}}})
async def measure_regions(
    id: str,
    regions: Regions,
    request: Request,
    service: TheService,
    caller: TheCaller,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Each ROI's figures in each channel of one image, and its concentrations where the result has material maps."""
    manifest = await run_sync(_image, service, id, caller)
    figures = await service.measurer.measure(request, id, manifest, regions.rois, regions.image, format)
    if format == "json":
        return Response(figures, media_type="application/json")
    name = f'attachment; filename="{id}-{regions.image or "bins"}-rois.csv"'
    return Response(figures, 200, {"Content-Disposition": name}, "text/csv")


@router.get("/jobs/{id}/export.zip", **_gives("application/zip"))
def export_result(
    id: str,
    service: TheService,
    caller: TheCaller,
    format: Annotated[str, Query(description="dicom, nifti, tiff or zarr", examples=["nifti"])],
    image: Annotated[str | None, Query(description=f"{_IMAGES}. For DICOM also `all`.")] = None,
    deidentify: Annotated[str | None, Query(description="The patient's new ID, for a de-identified export")] = None,
) -> Response:
    from polytomo.result.exports import export_zip

    manifest = _image(service, id, caller)
    manifest.check_sizes()
    with _opened(manifest) as result:
        blocks = export_zip(result, format, image, deidentify)
        return zip_download(blocks, "-".join(filter(None, (id, image, format))))


def _image(service: Service, id: str, caller: Caller, preview: bool = False) -> Manifest:
    with service.pool.database.read() as tx:
        job = owners.find(tx, tables.jobs, id, caller)
    if preview and job.preview is None:
        raise NotFound(f"Job {id} has no preview.")
    if not preview and job.result is None:
        raise Conflict(f"Job {id} has no result: its state is {job.state}.")
    return service.manifest(job.preview) if preview else service.manifest(job.result, job.checksum)


@contextmanager
def _opened(manifest: Manifest) -> Iterator["Result"]:
    """The stored result. Damage to it is the service's fault, so it is not answered as bad input."""
    from polytomo.result import open_result
    from polytomo.result.checksums import DamagedResult

    try:
        yield open_result(manifest.zarr())
    except DamagedResult as error:
        raise Damaged(error.cause) from error
