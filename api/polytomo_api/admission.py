"""Checks a job in full when it is submitted, so that no worker finds bad input later."""

import hashlib
import json
from functools import lru_cache, partial
from typing import Any

from pydantic import Field

from polytomo.options import JobOptions
from polytomo_workers import sources
from polytomo_workers.ledger import datasets, jobs, owners, tables
from polytomo_workers.ledger.attempts import Source
from polytomo_workers.ledger.jobs import Submission
from polytomo_workers.ledger.owners import Caller
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool

# The pieces and the result with its pyramid lie side by side for a while, and noise hardly compresses.
_STORED_BYTES_PER_VALUE = 9
_OPEN_SCANS = 4


class JobRequest(JobOptions):
    dataset: str = Field(max_length=64, description="The id of a ready dataset")
    priority: int = Field(5, ge=0, le=9, description="Higher goes first. The operator may cap it.")

    @property
    def options(self) -> dict[str, Any]:
        return {key: value for key, value in self.to_json().items() if key in JobOptions.model_fields}

    @property
    def digest(self) -> str:
        """Defaults are left out, so that the digest outlives a version that adds an option."""
        stated = self.model_dump(mode="json", exclude_defaults=True)
        return hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()


class Admission:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._open = lru_cache(_OPEN_SCANS)(partial(sources.open_source, storage=pool.storage))

    def submit(self, request: JobRequest, caller: Caller, idempotency_key: str | None) -> str:
        settings = self._pool.settings
        priority = min(request.priority, settings.priority_caps.get(caller.name, request.priority))
        submission = Submission(
            caller.name, request.dataset, request.options, priority, idempotency_key, request.digest
        )
        with self._pool.database.read() as tx:
            if id := jobs.earlier(tx, submission):
                return id
            dataset = owners.find(tx, tables.datasets, request.dataset, caller)
            datasets.require_ready(dataset)
            jobs.require_room(tx, settings.max_waiting_jobs)
        self._check(JobOptions.parse(request.options), datasets.source(dataset))
        with self._pool.database.write() as tx:
            if id := jobs.earlier(tx, submission):
                return id
            jobs.require_room(tx, settings.max_waiting_jobs)
            id = jobs.submit(tx, submission)
        self._pool.announcer.wake()
        note("job submitted", job=id, dataset=dataset.id, owner=caller.name, priority=priority)
        return id

    def _check(self, options: JobOptions, source: Source) -> None:
        from polytomo.pipeline.plan import Resources, plan

        options.check_remote()
        scan = self._open(source)
        grid = plan(scan, options, Resources()).grid
        if self._pool.storage.folder:
            channels = len(options.bins or range(scan.bins)) + len(options.materials)
            self._pool.require_space(grid.size * channels * _STORED_BYTES_PER_VALUE, "this volume")
