"""Submitting, following and steering jobs."""

from typing import Annotated

from anyio.to_thread import run_sync
from fastapi import Header, Query, Request, Response

from polytomo.client.documents import Job, JobSummary, Page, State
from polytomo.fields import Text
from polytomo_api import views
from polytomo_api.admission import JobRequest, destination_named
from polytomo_api.answers import tagged, unless_known
from polytomo_api.routes import Cursor, Limit, Search, filters, router_for
from polytomo_api.service import Service, TheCaller, TheService
from polytomo_workers.ledger import deliveries, jobs, owners, tables, workers
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.logs import note

router = router_for("jobs")
Filter = Annotated[Text | None, Query()]
Key = Annotated[str | None, Header(min_length=1, max_length=255, description="The same key gives the same job")]


@router.get("/jobs/{id}", response_model=Job, responses={304: {"description": "As the `If-None-Match` knew it"}})
async def get_job(id: str, request: Request, service: TheService, caller: TheCaller) -> Response:
    """Gives the job's status, which is cheap to poll. It may lag the workers by a fifth of a second."""
    status = service.board.peek(id, caller) or await run_sync(service.board.load, id, caller)
    return unless_known(request, status.body, status.etag)


@router.post("/jobs", status_code=202, response_model=Job)
async def submit_job(job: JobRequest, service: TheService, caller: TheCaller, idempotency_key: Key = None) -> Response:
    """Checks the options against the scan, and queues the job."""
    id = await service.admission.submit(job, caller, idempotency_key)
    return await run_sync(_fresh, service, id, caller, 202)


@router.get("/jobs", response_model=Page[JobSummary])
def list_jobs(
    request: Request,
    service: TheService,
    caller: TheCaller,
    limit: Limit = 50,
    cursor: Cursor = None,
    state: State | None = None,
    dataset: Filter = None,
    label: Filter = None,
    search: Search = None,
    idempotency_key: Filter = None,
) -> Response:
    """Lists jobs, newest first. `label` must match exactly, and `search` need not."""
    wanted = filters(tables.jobs, search, state=state, dataset=dataset, label=label, idempotency_key=idempotency_key)
    with service.pool.database.read() as tx:
        rows, more = owners.page(tx, tables.jobs, caller, limit, cursor, *wanted)
        items = views.job_summaries(tx, rows, workers.live(tx))
    service.board.drop_older(rows)
    return tagged(request, Page[JobSummary](items=items, next=more))


@router.post("/jobs/{id}/cancel", response_model=Job)
def cancel_job(id: str, service: TheService, caller: TheCaller) -> Response:
    with service.pool.database.write() as tx:
        jobs.cancel(tx, owners.find(tx, tables.jobs, id, caller))
    note("job cancelled", job=id, by=caller.name)
    return _fresh(service, id, caller, 200)


@router.post("/jobs/{id}/retry", status_code=202, response_model=Job)
def retry_job(id: str, service: TheService, caller: TheCaller) -> Response:
    """Queues a failed or cancelled job again. Its finished tasks and its checkpoints are kept. Safe to repeat."""
    with service.pool.database.write() as tx:
        jobs.retry(tx, owners.find(tx, tables.jobs, id, caller), service.pool.settings.max_waiting_jobs)
    service.pool.announcer.wake()
    note("job retried", job=id, by=caller.name)
    return _fresh(service, id, caller, 202)


@router.post("/jobs/{id}/deliveries/{name}", status_code=202, response_model=Job)
def send_again(id: str, name: str, service: TheService, caller: TheCaller) -> Response:
    """Sends the job to a destination again, or without waiting out a pause. The job need not have named it."""
    with service.pool.database.write() as tx:
        job = owners.find(tx, tables.jobs, id, caller)
        deliveries.send_again(tx, job, name, destination_named(service.pool.settings, name).needs_result)
    note("delivery asked for", job=id, destination=name, by=caller.name)
    return _fresh(service, id, caller, 202)


@router.delete("/jobs/{id}", status_code=204)
def delete_job(id: str, service: TheService, caller: TheCaller) -> None:
    """Deletes a job with its result, and drops its unsent deliveries. Refused while the job waits or runs."""
    with service.pool.database.write() as tx:
        jobs.remove(tx, owners.find(tx, tables.jobs, id, caller))
    service.board.forget(id)
    service.pool.storage.delete(f"jobs/{id}")
    note("job deleted", job=id, by=caller.name)


def _fresh(service: Service, id: str, caller: Caller, code: int) -> Response:
    return Response(service.board.load(id, caller).body, code, {"Location": f"/v1/jobs/{id}"}, "application/json")
