"""The ledger's rows as the documents that clients read."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import select

from polytomo.client import documents
from polytomo_workers.ledger import jobs, placement, tables
from polytomo_workers.ledger.attempts import CALIBRATE, CPU
from polytomo_workers.ledger.database import Row, Transaction


def dataset(row: Row) -> documents.Dataset:
    return documents.Dataset.model_validate({**row._mapping, **row.summary})


def upload(row: Row) -> documents.Upload:
    return documents.Upload(id=row.id, size=row.size, offset=row.received if row.state == "uploading" else row.size)


def calibration(tx: Transaction, row: Row, live: Sequence[Row]) -> documents.Calibration:
    fit = jobs.get(tx, row.id) if row.state == "fitting" else None
    under_way = {"progress": fit.progress, "waiting": placement.why_waiting(fit, live)} if fit else {}
    return documents.Calibration.model_validate({**row._mapping, **under_way})


def job_summaries(tx: Transaction, rows: Sequence[Row], live: Sequence[Row]) -> list[documents.JobSummary]:
    sent = _deliveries(tx, rows)
    return [documents.JobSummary.model_validate(_job_fields(row, live, sent[row.id])) for row in rows]


def job(tx: Transaction, row: Row, live: Sequence[Row]) -> documents.Job:
    tasks = [_task(task, on_gpu=row.backend not in (None, CPU)) for task in jobs.tasks_of(tx, row.id)]
    return documents.Job.model_validate({**_job_fields(row, live, _deliveries(tx, [row])[row.id]), "tasks": tasks})


def worker(row: Row, job_is_visible: bool) -> documents.Worker:
    shown_job = row.job if job_is_visible and row.task != CALIBRATE else None
    task = {"job": shown_job, "name": row.task, "progress": row.progress, "stage": row.stage}
    state = "draining" if row.draining else "busy" if row.job else "idle"
    return documents.Worker.model_validate({**row._mapping, "state": state, "task": task if row.job else None})


def gone_worker(row: Row) -> documents.Worker:
    return documents.Worker.model_validate({**row._mapping, "state": "gone", "task": None})


def _task(row: Row, on_gpu: bool) -> dict[str, Any]:
    memory = {"memory_mb": row.host_memory_mb} if on_gpu else {"device_memory_mb": 0}
    return {**row._mapping, **memory}


def _deliveries(tx: Transaction, rows: Sequence[Row]) -> dict[str, list[dict[str, Any]]]:
    """Returns the deliveries of each of these jobs, from one query."""
    found: dict[str, list[dict[str, Any]]] = {row.id: [] for row in rows}
    column = tables.deliveries.c
    for one in tx.rows(select(tables.deliveries).where(column.job.in_(found)).order_by(column.number)):
        found[one.job].append({**one._mapping, "next_attempt": one.due if one.state == "queued" else None})
    return found


def _job_fields(row: Row, live: Sequence[Row], deliveries: list[dict[str, Any]]) -> dict[str, Any]:
    waiting = placement.why_waiting(row, live)
    return {**row._mapping, "preview": row.preview is not None, "waiting": waiting, "deliveries": deliveries}
