"""The check of a job's options against its scan and its calibration."""

from typing import TYPE_CHECKING, Any

from polytomo.options import JobOptions
from polytomo_workers import sources
from polytomo_workers.ledger.attempts import BEYOND_ANY_HOST_MB, StoredCalibration
from polytomo_workers.storage.base import Storage

if TYPE_CHECKING:
    from polytomo.scan import Scan


def assess_job(
    storage: Storage, scan: "Scan", given: dict[str, Any], stored: StoredCalibration | None
) -> dict[str, Any]:
    """Plans the job for the largest conceivable worker, and returns its `work` and how many `values` its result holds.

    Raises `InputError` for a job that cannot run. A calibration that the store has spoilt gives `calibration_error`.
    """
    from polytomo.pipeline.plan import Resources, plan
    from polytomo.scan import with_geometry

    options = JobOptions.parse(given)
    try:
        calibration = sources.load_calibration(stored, storage) if stored else None
    except sources.SourceChanged as error:
        return {"calibration_error": str(error)}
    scan = with_geometry(scan, options.geometry)
    planned = plan(scan, options, Resources(BEYOND_ANY_HOST_MB), calibration=calibration)
    channels = len(options.bins or range(scan.bins)) + len((*options.materials, *options.mono_kev, *options.derive))
    return {"work": float(sum(task.cost for task in planned.tasks)), "values": int(planned.grid.size) * channels}
