"""The ledger's rows as the documents that clients read."""

from collections.abc import Sequence
from typing import Any

from polytomo.client import documents
from polytomo_workers.ledger import workers
from polytomo_workers.ledger.database import Row


def dataset(row: Row) -> documents.Dataset:
    return documents.Dataset.model_validate({**row._mapping, **row.summary})


def upload(row: Row) -> documents.Upload:
    return documents.Upload(id=row.id, size=row.size, offset=row.received if row.state == "uploading" else row.size)


def job_summary(row: Row, live: Sequence[Row]) -> documents.JobSummary:
    return documents.JobSummary.model_validate(_job_fields(row, live))


def job(row: Row, tasks: Sequence[Row], live: Sequence[Row]) -> documents.Job:
    return documents.Job.model_validate({**_job_fields(row, live), "tasks": [task._asdict() for task in tasks]})


def worker(row: Row, job_is_visible: bool) -> documents.Worker:
    task = {"job": row.job if job_is_visible else None, "name": row.task, "progress": row.progress, "stage": row.stage}
    state = "draining" if row.draining else "busy" if row.job else "idle"
    return documents.Worker.model_validate({**row._mapping, "state": state, "task": task if row.job else None})


def _job_fields(row: Row, live: Sequence[Row]) -> dict[str, Any]:
    return {**row._asdict(), "preview": row.preview is not None, "waiting": workers.why_waiting(row, live)}
