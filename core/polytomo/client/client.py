"""The client's calls. Each is safe against a broken link: it is repeated, and nothing is done twice."""

import hashlib
import json
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from polytomo.client.documents import (
    MOST_JSON_BYTES,
    Calibration,
    Dataset,
    Destinations,
    Item,
    Job,
    JobSummary,
    Methods,
    Page,
    Workers,
    name_of,
)
from polytomo.client.link import Link, Refused, ServiceError, checked
from polytomo.client.transfers import Show, fetch_result, send_zip
from polytomo.errors import InputError
from polytomo.options import JobOptions

_CHECK_SECONDS = 900  # For the answer to an upload, which the service checks first
_POLL_SECONDS = 0.5
_MOST_UPLOADS = 5  # Of one scan, while other commands that share the upload delete it
_ENVELOPE_BYTES = 128  # Of a job's request, beside its options


def _show_nothing(fraction: float, stage: str) -> None:
    pass


def _stated(options: dict[str, Any]) -> dict[str, Any]:
    """Returns a job's options as they are sent, and refuses them if a request cannot hold them."""
    stated = JobOptions.parse(options).model_dump(mode="json", exclude_defaults=True)
    sizes = {key: len(json.dumps({key: value}, separators=(",", ":"))) for key, value in stated.items()}
    if sum(sizes.values()) + _ENVELOPE_BYTES > MOST_JSON_BYTES:
        raise InputError(f"The option {max(sizes, key=sizes.__getitem__)} is too long: a request holds 1 MiB at most.")
    return stated


class Client:
    """A connection to a service. `token` defaults to POLYTOMO_TOKEN.

    An outage is waited out for `patience_seconds`. `show(fraction, stage)` hears how far each transfer or job is.
    """

    def __init__(
        self, url: str, token: str | None = None, *, patience_seconds: float = 600, show: Show = _show_nothing
    ) -> None:
        self._link = Link(url, token or os.environ.get("POLYTOMO_TOKEN"), patience_seconds)
        self._show = show
        self.url = self._link.url

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.http.close()

    def upload(self, scan: str | os.PathLike[str], name: str | None = None) -> Dataset:
        """Sends a scan, as a folder or a zip, and waits until it is ready. `name` defaults to the file's."""
        path = Path(scan)
        name = name or name_of(os.path.abspath(path))  # noqa: PTH100 (a link keeps its own name)
        if path.is_file() and path.stat().st_size:
            return self._add_dataset(upload=send_zip(self._link, path, self._show), name=name)
        if not path.is_dir():
            raise InputError(f"There is no scan at {path}.")
        from polytomo.scan.archive import pack_scan

        with tempfile.TemporaryDirectory(prefix="polytomo-") as scratch:
            self._show(0, "zip")
            pack_scan(path, Path(scratch, "scan.zip"))
            return self.upload(Path(scratch, "scan.zip"), name)

    def register(self, uri: str, name: str | None = None) -> Dataset:
        """Names a scan that the service can read where it lies, and waits until it is ready."""
        return self._add_dataset(uri=uri, name=name)

    def upload_calibration(self, path: str | os.PathLike[str], name: str | None = None) -> Calibration:
        """Sends a calibration file, unless the service has it already."""
        from polytomo.calibration import load_calibration

        load_calibration(path)  # Refuses a damaged file by its name.
        content, named = Path(path).expanduser().read_bytes(), {"name": name or name_of(os.fspath(path))}
        same = {"checksum": hashlib.sha256(content).hexdigest(), "state": "ready"}

        def find_or_send() -> Calibration:
            page = checked(self._link.http.get("/v1/calibrations", params=same))
            if known := Page[Calibration].model_validate_json(page.content).items:
                return known[0]
            sent = self._link.http.post("/v1/calibrations", params=named, content=content)
            return Calibration.model_validate_json(checked(sent).content)

        return self._link.persist(find_or_send)

    def calibrate(self, dataset: str, vials: dict[str, Any] | None = None, name: str | None = None) -> Calibration:
        """Has a worker fit a calibration from a slab scan, or from a phantom with `vials`, and waits for it."""
        response = self._link.ask("POST", "/v1/calibrations", json={"dataset": dataset, "vials": vials, "name": name})
        while (calibration := Calibration.model_validate_json(response.content)).state == "fitting":
            self._show(calibration.progress, calibration.waiting or "calibrate")
            time.sleep(_POLL_SECONDS)
            response = self._link.ask("GET", f"/v1/calibrations/{calibration.id}")
        if calibration.state == "invalid":
            raise InputError(calibration.error)
        return calibration

    def download_calibration(self, id: str, out: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Saves a calibration as a file, which appears whole and verified or not at all."""
        from polytomo.calibration import load_calibration
        from polytomo.publish import staged

        with staged(out, overwrite) as draft:
            draft.write_bytes(self._link.ask("GET", f"/v1/calibrations/{id}/file").content)
            load_calibration(draft)

    def datasets(self, **filters: str) -> Iterator[Dataset]:
        """Lists datasets, newest first. The filters are `state` and `search`."""
        return self._listing("/v1/datasets", Page[Dataset], filters)

    def calibrations(self, **filters: str) -> Iterator[Calibration]:
        """Lists calibrations, newest first. The filters are `state`, `checksum` and `search`."""
        return self._listing("/v1/calibrations", Page[Calibration], filters)

    def submit(self, dataset: str, *, priority: int = 5, idempotency_key: str | None = None, **options: Any) -> Job:
        """Queues a job. `options` are a job's, such as `method="sirt"`; `calibration` is an id."""
        body = {"dataset": dataset, "priority": priority, **_stated(options)}
        headers = {"Idempotency-Key": idempotency_key or str(uuid.uuid4())}
        return Job.model_validate_json(self._link.ask("POST", "/v1/jobs", json=body, headers=headers).content)

    def submit_scan(
        self,
        scan: str | os.PathLike[str],
        *,
        name: str | None = None,
        priority: int = 5,
        idempotency_key: str | None = None,
        arrived: Callable[[], None] = lambda: None,
        **options: Any,
    ) -> Job:
        """Uploads a scan or names its uri, and queues a job on it. A refused job leaves no dataset.

        `arrived` is called between the two, and may refuse the job. Callers that send the same bytes at once share the
        upload, so one whose dataset was deleted by another sends it again.
        """
        stated = _stated(options)
        for _ in range(_MOST_UPLOADS):
            try:
                dataset = self.register(str(scan), name) if "://" in str(scan) else self.upload(scan, name)
            except Refused as error:
                if error.status not in (404, 409):
                    raise
                continue
            try:
                arrived()
                return self.submit(dataset.id, priority=priority, idempotency_key=idempotency_key, **stated)
            except InputError:
                if self._delete_if_unused(dataset.id):
                    raise
        raise ServiceError(f"The scan's upload was deleted {_MOST_UPLOADS} times before a job could use it.")

    def job(self, id: str) -> Job:
        return Job.model_validate_json(self._link.ask("GET", f"/v1/jobs/{id}").content)

    def jobs(self, **filters: str) -> Iterator[JobSummary]:
        """Lists jobs, newest first. The filters are `state`, `dataset`, `label`, `idempotency_key` and `search`."""
        return self._listing("/v1/jobs", Page[JobSummary], filters)

    def wait(self, id: str) -> Job:
        """Returns the job once it has succeeded, and raises `ServiceError` if it ends otherwise."""
        known: dict[str, str] = {}
        pause = 0.1
        while True:
            response = self._link.ask("GET", f"/v1/jobs/{id}", headers=known)
            if response.status_code != 304:
                job, known = Job.model_validate_json(response.content), {"If-None-Match": response.headers["ETag"]}
                self._show(job.progress, job.waiting if job.waiting and job.stage == "queued" else job.stage)
            if job.state == "succeeded":
                return job
            if job.ended:
                raise ServiceError(job.failure)
            time.sleep(pause)
            pause = min(1.05 * pause, 1.0)

    def metrics(self, id: str) -> dict[str, Any]:
        return dict(self._link.ask("GET", f"/v1/jobs/{id}/metrics").json())

    def download(self, id: str, out: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Saves the result as a folder, which appears whole and verified or not at all."""
        from polytomo.publish import staged

        with staged(out, overwrite) as draft:
            fetch_result(self._link, id, draft, self._show)

    def cancel(self, id: str) -> Job:
        return Job.model_validate_json(self._link.ask("POST", f"/v1/jobs/{id}/cancel").content)

    def retry(self, id: str) -> Job:
        return Job.model_validate_json(self._link.ask("POST", f"/v1/jobs/{id}/retry").content)

    def deliver(self, id: str, destination: str) -> Job:
        """Sends a job to a destination again, or to one that it did not name."""
        route = f"/v1/jobs/{id}/deliveries/{quote(destination, safe='')}"
        return Job.model_validate_json(self._link.ask("POST", route).content)

    def delete_job(self, id: str) -> None:
        self._link.ask("DELETE", f"/v1/jobs/{id}")

    def delete_dataset(self, id: str) -> None:
        self._link.ask("DELETE", f"/v1/datasets/{id}")

    def delete_calibration(self, id: str) -> None:
        self._link.ask("DELETE", f"/v1/calibrations/{id}")

    def destinations(self) -> Destinations:
        return Destinations.model_validate_json(self._link.ask("GET", "/v1/destinations").content)

    def methods(self) -> Methods:
        return Methods.model_validate_json(self._link.ask("GET", "/v1/methods").content)

    def workers(self) -> Workers:
        return Workers.model_validate_json(self._link.ask("GET", "/v1/workers").content)

    def _delete_if_unused(self, dataset: str) -> bool:
        """Deletes a dataset that no job names, and says whether it was still there."""
        try:
            if not any(self.jobs(dataset=dataset)):
                self.delete_dataset(dataset)
        except Refused as error:
            return error.status != 404
        return True

    def _listing(self, route: str, model: type[Page[Item]], filters: dict[str, str]) -> Iterator[Item]:
        while True:
            page = model.model_validate_json(self._link.ask("GET", route, params=filters).content)
            yield from page.items
            if page.next is None:
                return
            filters = {**filters, "cursor": page.next}

    def _add_dataset(self, **origin: str | None) -> Dataset:
        self._show(0, "check")
        response = self._link.ask("POST", "/v1/datasets", json=origin, timeout=_CHECK_SECONDS)
        while (dataset := Dataset.model_validate_json(response.content)).state == "checking":
            time.sleep(_POLL_SECONDS)
            response = self._link.ask("GET", f"/v1/datasets/{dataset.id}")
        if dataset.state == "invalid":
            raise InputError(dataset.error)
        return dataset
