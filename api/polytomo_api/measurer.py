"""Measures ROIs in processes of their own, so that the work delays no other request and can be ended at any time."""

import asyncio
import json
import os
from collections import defaultdict
from functools import cache

import anyio
from anyio import to_process
from starlette.exceptions import HTTPException
from starlette.requests import Request

from polytomo.roi import Roi
from polytomo_workers.refusals import is_storage_fault
from polytomo_workers.storage import open_storage
from polytomo_workers.storage.base import Damaged, File, Storage
from polytomo_workers.storage.manifest import Manifest

_PROCESSES = 8


class Measurer:
    """Each owner's requests take turns, and several owners' run side by side. An idle process is used again."""

    def __init__(self) -> None:
        os.environ["PYTHONSAFEPATH"] = "1"  # The processes must import nothing from the working folder.
        self._turns: defaultdict[str, anyio.Lock] = defaultdict(anyio.Lock)
        self._processes = anyio.CapacityLimiter(_PROCESSES)

    async def measure(
        self, request: Request, job: str, manifest: Manifest, rois: dict[str, Roi], image: str | None, format: str
    ) -> bytes:
        """Returns the figures as JSON or CSV. The work ends if the caller of `request` hangs up."""
        order = manifest.storage.url, manifest.prefix, manifest.files, job, rois, image, format
        with anyio.CancelScope() as work:
            listener = asyncio.create_task(_end_with_caller(request, work))
            try:
                async with self._turns[request.state.caller.name]:
                    return await to_process.run_sync(_measure, *order, cancellable=True, limiter=self._processes)
            finally:
                listener.cancel()
        raise HTTPException(408, "The caller hung up before the ROIs were measured.")


async def _end_with_caller(request: Request, work: anyio.CancelScope) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
    work.cancel()


def _measure(
    store_url: str, prefix: str, files: dict[str, File], job: str, rois: dict[str, Roi], image: str | None, format: str
) -> bytes:
    """Runs in a measuring process. An error loses its causes on the way back, so the store's faults are named here."""
    import zarr

    from polytomo.measuring import as_csv, identity, measure
    from polytomo.result import open_result
    from polytomo.result.checksums import DamagedResult

    zarr.config.set({"threading.max_workers": 1})  # An owner gets one core.
    try:
        result = open_result(Manifest(_storage(store_url), prefix, files).zarr())
        figures = measure(result, rois, image)
    except DamagedResult as error:
        raise Damaged(error.cause) from None
    except Exception as error:
        if is_storage_fault(error) and not isinstance(error, Damaged):
            raise OSError("the store cannot be read") from None
        raise
    return as_csv(identity(result, job) | figures) if format == "csv" else json.dumps(figures).encode()


@cache
def _storage(url: str) -> Storage:
    return open_storage(url)
