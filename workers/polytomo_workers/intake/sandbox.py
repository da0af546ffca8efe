"""Starts the inspector's process on an order, and waits for its verdict."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from polytomo_workers.pool import Pool

Verdict = dict[str, Any]


def inspect(pool: Pool, what: str, order: dict[str, Any], meanwhile: Callable[[], None] = lambda: None) -> Verdict:
    """Returns what the inspector found, or its `error`. Raises OSError for an outage, which says nothing of the input.

    `meanwhile` is called a few times per lease.
    """
    command = [sys.executable, "-P", "-m", "polytomo_workers.intake.inspector", what]
    with tempfile.TemporaryFile("w+", dir=pool.scratch) as given:
        json.dump({"store": pool.storage.url, "memory_mb": pool.settings.check_memory_mb, "order": order}, given)
        given.seek(0)
        process = subprocess.Popen(command, stdin=given, stdout=subprocess.PIPE)
    while True:
        try:
            answer = process.communicate(timeout=pool.settings.lease_seconds / 4)[0]
            break
        except subprocess.TimeoutExpired:
            meanwhile()
    if process.returncode:
        raise OSError(f"the {what}'s check ended with status {process.returncode}")
    return dict(json.loads(answer))
