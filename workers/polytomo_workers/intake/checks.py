"""Runs a dataset's check and records the verdict."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from polytomo_workers.ledger import datasets
from polytomo_workers.ledger.database import Outage, Row
from polytomo_workers.logs import note
from polytomo_workers.pool import Pool
from polytomo_workers.settings import GB


def check_waiting(pool: Pool) -> None:
    """Large scans, and those whose check was cut off."""
    with pool.database.read() as tx:
        ids = datasets.unchecked(tx)
    for id in ids:
        with pool.database.write() as tx:
            claimed = datasets.claim_check(tx, id, pool.settings.lease_seconds)
        if claimed:
            check(pool, claimed)


def check(pool: Pool, claimed: Row) -> Row | None:
    """The dataset afterwards, or None if it was deleted or taken over meanwhile."""
    folder = f"datasets/{claimed.id}"
    location = None if claimed.uri else f"{folder}/scan.{claimed.attempts}"
    with tempfile.TemporaryDirectory(dir=pool.scratch) as scratch:
        order = {**_limits(pool), "uri": claimed.uri, "parts": claimed.parts, "location": location, "scratch": scratch}
        verdict = _inspect({**order, "zip_sha256": claimed.zip_sha256}, lambda: _renew(pool, claimed))
    if "outage" in verdict:
        raise OSError(verdict["outage"])
    fields = {"state": "invalid"} if "error" in verdict else {"state": "ready", "location": location}
    with pool.database.write() as tx:
        dataset = datasets.update_check(tx, claimed, parts=[], **fields, **verdict)
    if dataset:
        note("dataset checked", dataset=dataset.id, state=dataset.state, size=dataset.size)
        for name in pool.storage.children(folder):
            if f"{folder}/{name}" != dataset.location:
                pool.storage.delete(f"{folder}/{name}")
    return dataset


def _limits(pool: Pool) -> dict[str, Any]:
    settings = pool.settings
    return {
        "store": pool.storage.url,
        "memory_mb": settings.check_memory_mb,
        "most_bytes": settings.max_scan_gb * GB,
        "spare_bytes": pool.spare_bytes(),
        "renew_seconds": settings.lease_seconds / 4,
    }


def _renew(pool: Pool, claimed: Row) -> None:
    with suppress(*Outage), pool.database.write() as tx:
        datasets.update_check(tx, claimed, lease_until=tx.now + pool.settings.lease_seconds)


def _inspect(order: dict[str, Any], renew: Callable[[], None]) -> dict[str, Any]:
    command = [sys.executable, "-P", "-m", "polytomo_workers.intake.inspector"]
    with tempfile.TemporaryFile("w+", dir=order["scratch"]) as given:
        json.dump(order, given)
        given.seek(0)
        process = subprocess.Popen(command, stdin=given, stdout=subprocess.PIPE)
    while True:
        try:
            answer = process.communicate(timeout=order["renew_seconds"])[0]
            break
        except subprocess.TimeoutExpired:
            renew()
    if process.returncode:
        return {"outage": f"the scan's check ended with status {process.returncode}"}
    return dict(json.loads(answer))
