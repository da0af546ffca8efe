"""The client's calls. Each is safe against a broken link: it is repeated, and nothing is done twice."""

import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from polytomo.client.documents import Dataset, Job, JobSummary, Page, Workers
from polytomo.client.link import Link, ServiceError
from polytomo.client.transfers import Show, fetch_result, send_zip
from polytomo.errors import InputError
from polytomo.options import JobOptions

_CHECK_SECONDS = 900


def _show_nothing(fraction: float, stage: str) -> None:
    pass


class Client:
    """`token` defaults to POLYTOMO_TOKEN. An outage is waited out for `patience_seconds`.

    `show(fraction, stage)` hears how far an upload, a job or a download is.
    """

    def __init__(
        self, url: str, token: str | None = None, *, patience_seconds: float = 600, show: Show = _show_nothing
    ) -> None:
        self._link = Link(url, token or os.environ.get("POLYTOMO_TOKEN"), patience_seconds)
        self._show = show

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.http.close()

    def upload(self, scan: str | os.PathLike[str]) -> Dataset:
        """Sends a scan, as a folder or a zip, and waits until it is ready."""
        path = Path(scan)
        if path.is_file() and path.stat().st_size:
            return self._add_dataset(upload=send_zip(self._link, path, self._show))
        if not path.is_dir():
            raise InputError(f"There is no scan at {path}.")
        from polytomo.scan.archive import pack_scan

        with tempfile.TemporaryDirectory(prefix="polytomo-") as scratch:
            self._show(0, "zip")
            pack_scan(path, Path(scratch, "scan.zip"))
            return self.upload(Path(scratch, "scan.zip"))

    def register(self, uri: str) -> Dataset:
        """Names a scan that the service can read where it lies, and waits until it is ready."""
        return self._add_dataset(uri=uri)

    def submit(self, dataset: str, *, priority: int = 5, idempotency_key: str | None = None, **options: Any) -> Job:
        """`options` are a job's, such as `method="sirt"`."""
        stated = JobOptions.parse(options).model_dump(mode="json", exclude_defaults=True)
        body = {"dataset": dataset, "priority": priority, **stated}
        headers = {"Idempotency-Key": idempotency_key or str(uuid.uuid4())}
        return Job.model_validate_json(self._link.ask("POST", "/v1/jobs", json=body, headers=headers).content)

    def job(self, id: str) -> Job:
        return Job.model_validate_json(self._link.ask("GET", f"/v1/jobs/{id}").content)

    def jobs(self, **filters: str) -> Iterator[JobSummary]:
        """Newest first. The filters are `state`, `dataset` and `label`."""
        while True:
            page = Page[JobSummary].model_validate_json(self._link.ask("GET", "/v1/jobs", params=filters).content)
            yield from page.items
            if page.next is None:
                return
            filters = {**filters, "cursor": page.next}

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
                raise ServiceError(f"Job {id} failed: {job.error}" if job.error else f"Job {id} was cancelled.")
            time.sleep(pause)
            pause = min(1.05 * pause, 1.0)

    def metrics(self, id: str) -> dict[str, Any]:
        return dict(self._link.ask("GET", f"/v1/jobs/{id}/metrics").json())

    def download(self, id: str, out: str | os.PathLike[str], overwrite: bool = False) -> None:
        """The result as a folder, which appears whole and verified or not at all."""
        from polytomo.publish import staged

        with staged(out, overwrite) as draft:
            fetch_result(self._link, id, draft, self._show)

    def cancel(self, id: str) -> Job:
        return Job.model_validate_json(self._link.ask("POST", f"/v1/jobs/{id}/cancel").content)

    def retry(self, id: str) -> Job:
        return Job.model_validate_json(self._link.ask("POST", f"/v1/jobs/{id}/retry").content)

    def delete_job(self, id: str) -> None:
        self._link.ask("DELETE", f"/v1/jobs/{id}")

    def delete_dataset(self, id: str) -> None:
        self._link.ask("DELETE", f"/v1/datasets/{id}")

    def workers(self) -> Workers:
        return Workers.model_validate_json(self._link.ask("GET", "/v1/workers").content)

    def _add_dataset(self, **origin: str) -> Dataset:
        self._show(0, "check")
        response = self._link.ask("POST", "/v1/datasets", json=origin, timeout=_CHECK_SECONDS)
        while (dataset := Dataset.model_validate_json(response.content)).state == "checking":
            time.sleep(0.5)
            response = self._link.ask("GET", f"/v1/datasets/{dataset.id}")
        if dataset.state == "invalid":
            raise InputError(dataset.error)
        return dataset
