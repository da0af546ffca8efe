"""Checks a job in full when it is submitted, so that no worker finds bad input later."""

import hashlib
import json
from collections import defaultdict
from dataclasses import asdict, replace
from functools import lru_cache, partial
from typing import Any

from anyio import CapacityLimiter
from anyio.to_thread import run_sync
from pydantic import BaseModel, Field

from polytomo.errors import InputError, unknown
from polytomo.options import JobOptions
from polytomo_api import ingest
from polytomo_workers import sources
from polytomo_workers.destinations import Destination
from polytomo_workers.intake.jobs import assess_job
from polytomo_workers.intake.sandbox import Verdict, inspect
from polytomo_workers.ledger import calibrations, datasets, jobs, owners, tables
from polytomo_workers.ledger.database import Row
from polytomo_workers.ledger.jobs import DEFAULT_PRIORITY, Submission
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool
from polytomo_workers.refusals import Conflict
from polytomo_workers.settings import Settings
from polytomo_workers.storage import is_reachable

# The pieces and the result with its pyramid lie side by side for a while, and noise hardly compresses.
_STORED_BYTES_PER_VALUE = 9
# Planning takes about 2 kB per view. Past these sizes it runs in a process of its own, so that the API stays small.
_FEW_VIEWS = 10_000
_SMALL_CALIBRATION_BYTES = 8 << 20
_OPEN_SCANS = 4
_SMALL_PLANS_AT_ONCE = 2


class JobRequest(JobOptions):
    dataset: str = Field(max_length=64, description="The id of a ready dataset")
    priority: int = Field(DEFAULT_PRIORITY, ge=0, le=9, description="Higher goes first. The operator may cap it.")

    @property
    def options(self) -> dict[str, Any]:
        return {key: value for key, value in self.to_json().items() if key in JobOptions.model_fields}


def digest_of(request: BaseModel) -> str:
    """Returns a request's checksum. Defaults are left out, so that it outlives a version that adds an option."""
    stated = request.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    return hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()


def capped(settings: Settings, caller: Caller, priority: int) -> int:
    return min(priority, settings.priority_caps.get(caller.name, priority))


def destination_named(settings: Settings, name: str) -> Destination:
    """Returns one of the operator's destinations. A URL is not repeated in the refusal, since it may hold a secret."""
    if "://" in name:
        raise InputError("deliver takes the names that /v1/destinations lists, never a URL.")
    if name not in settings.destinations:
        raise InputError(unknown("destination", name, settings.destinations))
    return settings.destinations[name]


class Admission:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._open = lru_cache(_OPEN_SCANS)(partial(sources.open_source, storage=pool.storage))
        self._small_plans = CapacityLimiter(_SMALL_PLANS_AT_ONCE)
        self._large_plans: defaultdict[str, CapacityLimiter] = defaultdict(lambda: CapacityLimiter(1))

    async def submit(self, request: JobRequest, caller: Caller, idempotency_key: str | None) -> str:
        """Returns the id of the new job, or of the one that this key has made before."""
        settings = self._pool.settings
        request.check_remote()
        if request.calibration and not (request.calibration.isascii() and request.calibration.isalnum()):
            raise InputError("Over HTTP, calibration is an id from /v1/calibrations, never a path.")
        deliveries = {name: destination_named(settings, name).needs_result for name in request.deliver}
        priority, digest = capped(settings, caller, request.priority), digest_of(request)
        submission = Submission(
            caller.name, request.dataset, request.options, priority, idempotency_key, digest, deliveries
        )
        if id := await run_sync(self._earlier, submission):
            return id
        dataset = await ingest.ready_dataset(self._pool, request.dataset, caller)
        if request.earlier:
            submission = replace(submission, options=request.for_scan(dataset.checksum).options)
        calibration = await run_sync(self._calibration, request.calibration, caller) if request.calibration else None
        if dataset.summary.get("views", 0) > _FEW_VIEWS or (
            calibration and calibration.size > _SMALL_CALIBRATION_BYTES
        ):
            assess, limiter = self._assess_apart, self._large_plans[caller.name]
        else:
            assess, limiter = self._assess_here, self._small_plans
        verdict = await run_sync(assess, submission.options, dataset, calibration, limiter=limiter)
        return await run_sync(self._queue, submission, verdict)

    def _earlier(self, submission: Submission) -> str | None:
        with self._pool.database.read() as tx:
            if not (id := jobs.earlier(tx, submission)):
                jobs.require_room(tx, self._pool.settings.max_waiting_jobs)
            return id

    def _calibration(self, id: str, caller: Caller) -> Row:
        with self._pool.database.read() as tx:
            return calibrations.require_ready(tx, owners.find(tx, tables.calibrations, id, caller).id)

    def _assess_here(self, options: dict[str, Any], dataset: Row, calibration: Row | None) -> Verdict:
        stored = calibration and calibrations.stored(calibration)
        return assess_job(self._pool.storage, self._open(datasets.source(dataset)), options, stored)

    def _assess_apart(self, options: dict[str, Any], dataset: Row, calibration: Row | None) -> Verdict:
        stored = calibration and asdict(calibrations.stored(calibration))
        order = {"source": asdict(datasets.source(dataset)), "options": options, "calibration": stored}
        if "error" in (verdict := inspect(self._pool, "job", order)):
            raise InputError(verdict["error"])
        return verdict

    def _queue(self, submission: Submission, verdict: Verdict) -> str:
        pool = self._pool
        if damage := verdict.get("calibration_error"):
            if not is_reachable(pool.storage):
                raise OSError("the store is out of reach")
            with pool.database.write() as tx:  # So that `submit` sends its own copy the next time.
                calibrations.invalidate(tx, submission.options["calibration"], damage)
            raise Conflict(damage)
        if pool.storage.folder:
            pool.require_space(verdict["values"] * _STORED_BYTES_PER_VALUE, "this volume")
        with pool.database.write() as tx:
            if id := jobs.earlier(tx, submission):
                return id
            jobs.require_room(tx, pool.settings.max_waiting_jobs)
            id = jobs.submit(tx, submission, verdict["work"])
        pool.announcer.wake()
        note("job submitted", job=id, dataset=submission.dataset, owner=submission.owner, priority=submission.priority)
        return id
