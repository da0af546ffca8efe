"""The process that checks a scan, a calibration or a job. It reads an order and prints a verdict, both as JSON."""

import hashlib
import json
import resource
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from polytomo.errors import InputError
from polytomo_workers import sources
from polytomo_workers.intake import scans
from polytomo_workers.intake.jobs import assess_job
from polytomo_workers.ledger.attempts import Source, StoredCalibration
from polytomo_workers.logs import start_logging, warn
from polytomo_workers.refusals import is_full_disk, is_storage_fault, storable
from polytomo_workers.storage import open_storage
from polytomo_workers.storage.base import Storage


def _calibration(storage: Storage, order: dict[str, Any]) -> dict[str, Any]:
    from polytomo.calibration import Calibration

    content = Path(order["path"]).read_bytes()
    return {"checksum": hashlib.sha256(content).hexdigest(), "summary": Calibration.from_bytes(content).summary()}


def _job(storage: Storage, order: dict[str, Any]) -> dict[str, Any]:
    scan = sources.open_source(Source(**order["source"]), storage)
    stored = order["calibration"] and StoredCalibration(**order["calibration"])
    return assess_job(storage, scan, order["options"], stored)


_CHECKS: dict[str, Callable[[Storage, dict[str, Any]], dict[str, Any]]] = {
    "scan": scans.take_in,
    "calibration": _calibration,
    "job": _job,
}


def main() -> None:
    start_logging()
    what, given = sys.argv[1], json.load(sys.stdin)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (given["memory_mb"] << 20,) * 2)
    try:
        with redirect_stdout(sys.stderr):  # Another package's method may print while it is loaded.
            verdict = _CHECKS[what](open_storage(given["store"]), given["order"])
    except MemoryError:
        verdict = {"error": f"Checking the {what} takes more than the limit of {given['memory_mb']} MB."}
    except Exception as error:
        if is_full_disk(error):
            verdict = {"error": f"Not enough disk space: the disk became full while the {what} was checked."}
        elif isinstance(error, InputError) and not is_storage_fault(error):
            verdict = {"error": storable(error)}
        else:
            warn("check failed", error)
            sys.exit(1)
    json.dump(verdict, sys.stdout)


if __name__ == "__main__":
    main()
