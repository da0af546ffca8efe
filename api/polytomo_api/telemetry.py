"""Prometheus metrics, and the middleware that counts and logs each request and answers its errors."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import func, select
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from polytomo.client.documents import State
from polytomo_api.problems import problem_for
from polytomo_workers.ledger import scheduling, tables, workers
from polytomo_workers.ledger.database import Outage, Transaction
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool

_METHODS = ("GET", "HEAD", "POST", "PATCH", "DELETE")
_UNDELIVERED = ("queued", "running", "failed")
_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)


class PoolCollector(Collector):
    """Reads the ledger at each scrape, so that every API of a pool gives the same figures."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def collect(self) -> Iterator[Metric]:
        figures = []
        with suppress(*Outage), self._pool.database.read() as tx:
            figures = list(_ledger_figures(tx))
        yield GaugeMetricFamily("polytomo_database_up", "Whether the ledger answers", bool(figures))
        yield from figures
        with suppress(OSError):
            yield GaugeMetricFamily("polytomo_disk_free_bytes", "Where scans are unpacked", self._pool.free_bytes())


def _ledger_figures(tx: Transaction) -> Iterator[Metric]:
    jobs, live = tables.jobs.c, workers.live(tx)
    counts = tx.pairs(select(jobs.state, func.count()).where(~jobs.is_fit).group_by(jobs.state))
    yield _by_state("polytomo_jobs", "Jobs on record", {state: counts.get(state, 0) for state in get_args(State)})
    busy = sum(worker.job is not None for worker in live)
    yield _by_state("polytomo_workers", "Live workers", {"idle": len(live) - busy, "busy": busy})
    yield GaugeMetricFamily("polytomo_tasks_waiting", "Tasks that wait for a worker", scheduling.waiting(tx))
    oldest = tx.value(select(func.min(jobs.created)).where(jobs.state == "queued")) or tx.now
    yield GaugeMetricFamily("polytomo_oldest_queued_seconds", "Age of the oldest queued job", tx.now - oldest)
    sent = tables.deliveries.c
    counts = tx.pairs(select(sent.state, func.count()).where(sent.state.in_(_UNDELIVERED)).group_by(sent.state))
    undelivered = {state: counts.get(state, 0) for state in _UNDELIVERED}
    yield _by_state("polytomo_deliveries", "Deliveries that have not got through", undelivered)
    deaths = tx.value(select(tables.pool.c.deaths))
    yield CounterMetricFamily("polytomo_task_deaths", "Attempts that crashed or went silent", deaths)


def _by_state(name: str, description: str, counts: dict[str, int]) -> Metric:
    family = GaugeMetricFamily(name, description, labels=["state"])
    for state, count in counts.items():
        family.add_metric([state], count)
    return family


def make_registry(pool: Pool) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(PoolCollector(pool))
    ProcessCollector(registry=registry)
    return registry


class Telemetry:
    """Counts and logs requests by their route's pattern, since a path or a query can hold what a user typed."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        self._seconds = Histogram(
            "polytomo_http_request_seconds",
            "Time to answer a request",
            ["method", "route", "status"],
            registry=registry,
            buckets=_BUCKETS,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status = time.perf_counter(), 0

        async def note_status(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message)["X-Content-Type-Options"] = "nosniff"
            await send(message)

        try:
            await self._app(scope, receive, note_status)
        except Exception as error:
            if status:
                raise  # The answer has begun, so only a broken connection can tell the client.
            await problem_for(error)(scope, receive, note_status)
        finally:
            self._record(scope, status, time.perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        method = scope["method"] if scope["method"] in _METHODS else "other"
        route = getattr(scope.get("route"), "path", "other")
        self._seconds.labels(method, route, status).observe(seconds)
        if method not in ("GET", "HEAD") or status in (401, 403, 500):
            note("request", method=method, route=route, status=status, seconds=round(seconds, 3))
