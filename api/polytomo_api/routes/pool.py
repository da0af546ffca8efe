"""What the pool offers: its methods, its destinations and its workers."""

from fastapi import Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import select

from polytomo.client.documents import Destination, Destinations, Method, Methods, Queue, Workers
from polytomo_api import views
from polytomo_api.answers import tagged
from polytomo_api.routes import router_for
from polytomo_api.service import TheCaller, TheService
from polytomo_workers.ledger import jobs, scheduling, tables, workers

router = router_for("pool")


class Me(BaseModel):
    name: str
    admin: bool
    tokens: bool = Field(description="Whether the service asks for tokens")


@router.get("/methods")
def list_methods() -> Methods:
    from polytomo.methods.registry import METHODS

    return Methods(
        items=[
            Method(name=name, summary=method.summary, params=method.params.model_json_schema())
            for name, method in METHODS.items()
        ]
    )


@router.get("/destinations")
async def list_destinations(service: TheService) -> Destinations:
    """Lists the names that a job's `deliver` may hold."""
    known = service.pool.settings.destinations.values()
    return Destinations(items=[Destination(name=one.name, kind=one.kind) for one in known])


@router.get("/workers", response_model=Workers)
def list_workers(request: Request, service: TheService, caller: TheCaller) -> Response:
    """Lists the live workers and those that went silent lately, and gives the length of the queue."""
    column = tables.jobs.c
    with service.pool.database.read() as tx:
        live, gone = workers.live(tx), workers.gone(tx)
        running = tx.rows(select(column.id, column.owner).where(column.id.in_([row.job for row in live if row.job])))
        queue = Queue(jobs=jobs.count(tx, "queued"), tasks=scheduling.waiting(tx))
    visible = {job.id for job in running if caller.sees(job.owner)}
    items = [views.worker(row, row.job in visible) for row in live]
    return tagged(request, Workers(items=items, gone=[views.gone_worker(row) for row in gone], queue=queue))


@router.get("/me")
async def who_am_i(service: TheService, caller: TheCaller) -> Me:
    return Me(name=caller.name, admin=caller.admin, tokens=bool(service.pool.settings.tokens))
