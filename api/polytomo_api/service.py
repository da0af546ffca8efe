"""What the routes work with, and the chores that an API runs beside them."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Annotated

import anyio
from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from polytomo_api.admission import Admission
from polytomo_api.board import Board
from polytomo_api.delivery import Courier
from polytomo_api.measurer import Measurer
from polytomo_api.readiness import Readiness
from polytomo_api.telemetry import make_registry
from polytomo_workers import upkeep
from polytomo_workers.chores import Chore
from polytomo_workers.intake.checks import Checker
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.pool import Pool
from polytomo_workers.storage.manifest import Manifest

_CHECKS_AT_ONCE = 3  # Per owner, so that one owner's uploads delay no other's
_RENDERS_AT_ONCE = 4


class Service:
    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.board = Board(pool.database)
        self.admission = Admission(pool)
        self.readiness = Readiness(pool)
        self.registry = make_registry(pool)
        self.manifest = lru_cache(64)(partial(Manifest.load, pool.storage))
        self.checker = Checker(pool)
        self.measurer = Measurer()
        # Slow work has threads of its own, so that it cannot take those that answer polls.
        self.checking: dict[str, anyio.CapacityLimiter] = defaultdict(lambda: anyio.CapacityLimiter(_CHECKS_AT_ONCE))
        self.rendering = anyio.CapacityLimiter(_RENDERS_AT_ONCE)

    @contextmanager
    def chores(self) -> Iterator[None]:
        pool, seconds = self.pool, self.pool.settings.upkeep_seconds
        chores = [
            *(pool.announcer, pool.sweeper, self.board.refresher, *self.checker.lanes),
            *(Courier(pool, destination).chore for destination in pool.settings.destinations.values()),
            Chore("tidy", min(2, seconds), partial(upkeep.tidy_jobs, pool)),
            Chore("expire", seconds, partial(upkeep.expire, pool)),
            Chore("orphans", seconds, partial(upkeep.sweep_orphans, pool)),
        ]
        for chore in chores:
            chore.start()
        try:
            yield
        finally:
            for chore in chores:
                chore.stop()


class _Bearer(HTTPBearer):
    """Declares the token in OpenAPI. `Guard` has already checked it."""

    async def __call__(self, request: Request) -> Caller:  # type: ignore[override]
        return request.state.caller


async def _service(request: Request) -> Service:
    return request.app.state.service


bearer = Depends(_Bearer(scheme_name="token"))
TheCaller = Annotated[Caller, bearer]
TheService = Annotated[Service, Depends(_service)]
