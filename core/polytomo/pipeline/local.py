"""A whole job in this process, from a scan's location to an open result."""

import os
import warnings
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from zarr.storage import LocalStore, MemoryStore

from polytomo.errors import InputError
from polytomo.monitor import SILENT, Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Resources, plan
from polytomo.publish import staged
from polytomo.result import Result, open_result
from polytomo.runtime import available_memory_mb, limit_threads
from polytomo.scan import Scan, open_scan, with_geometry
from polytomo.scan.opening import refuse

if TYPE_CHECKING:
    from polytomo.calibration import Calibration
    from polytomo.solvers.problem import Problem

Location = str | os.PathLike[str]
_USABLE_SHARE = 0.9  # of the free memory, where no bound is given


def reconstruct(
    scan: Scan | Location,
    method: str = "mars",
    *,
    out: Location | None = None,
    overwrite: bool = False,
    memory_mb: int | None = None,
    device: str | None = None,
    **options: Any,
) -> Result:
    """Reconstruct a scan. `options` are a job's, such as `params`, `segments` and `view_step`.

    The result is written to the folder `out`, whole or not at all. Without `out` it is held in memory, which
    `memory_mb` does not count.
    """
    return run(scan, JobOptions.parse({"method": method, **options}), out, overwrite, memory_mb, device)


def load(scan: Scan | Location, method: str = "mars", *, device: str = "cpu", **options: Any) -> "Problem":
    """Return the corrected problem that `method` would get for the whole volume, or for the option `slices`.

    Its `focus` marks the wanted slices among those of its grid. The scan stays open, so that counts can be read.
    """
    from polytomo.pipeline.prepare import prepare
    from polytomo.pipeline.solve import loader_for

    parsed = JobOptions.parse({"method": method, "segments": 1, **options})
    if parsed.segments != 1:
        raise InputError("load gives one problem, so it takes no segments: choose a part with slices")
    opened = with_geometry(scan if isinstance(scan, Scan) else open_scan(scan), parsed.geometry)
    parsed = parsed.for_scan(opened.checksum()) if parsed.earlier else parsed
    prepared = prepare(opened, parsed, Resources(), device=device, calibration=_calibration(parsed))
    for finding in prepared.findings:
        if finding.outcome == "warning":
            warnings.warn(finding.message, stacklevel=2)
    loader = loader_for(opened, prepared, device)
    (task,) = prepared.plan.tasks
    problem = loader.problem(task.keep, task.slab)
    assert problem is not None
    problem = loader.without_exterior(problem)
    step = prepared.corrections.in_task
    return step.apply_to_problem(problem, SILENT).problem if step else problem


def run(
    scan: Scan | Location,
    options: JobOptions,
    out: Location | None = None,
    overwrite: bool = False,
    memory_mb: int | None = None,
    device: str | None = None,
    monitor: Monitor = SILENT,
) -> Result:
    """Reconstruct a scan as `reconstruct` does, from parsed options and with a monitor."""
    if memory_mb is not None and memory_mb < 1:
        raise InputError(f"memory_mb must be a positive number of megabytes, not {memory_mb}")
    if options.deliver:
        raise InputError(
            "deliver is done by the service: submit the job, or leave it out (--deliver none) and send the result with "
            "polytomo export RESULT URL --format dicom"
        )
    calibration = _calibration(options)
    with ExitStack() as stack:
        opened = scan if isinstance(scan, Scan) else stack.enter_context(open_scan(scan))
        options = options.for_scan(opened.checksum()) if options.earlier else options
        opened = with_geometry(opened, options.geometry)
        draft = None if out is None else stack.enter_context(staged(out, overwrite))
        memory_mb = memory_mb or int(_USABLE_SHARE * available_memory_mb())
        _check(opened, options, memory_mb, device, calibration)
        if os.environ.get("POLYTOMO_THREADS"):
            limit_threads()
        from polytomo.pipeline.running import run_stages

        store = MemoryStore() if draft is None else LocalStore(draft)
        run_stages(opened, options, calibration, memory_mb, device, store, draft and draft.parent, monitor)
    return open_result(store if out is None else out)


def _calibration(options: JobOptions) -> "Calibration | None":
    if not options.calibration:
        return None
    from polytomo.calibration import load_calibration

    return load_calibration(options.calibration)


def _check(scan: Scan, options: JobOptions, memory_mb: int, device: str | None, calibration: Any) -> None:
    """Refuse bad input before torch is loaded. Memory is judged here only if the job is sure to run on the CPU."""
    refuse(list(scan.attributes.subject.faults()))
    on_cpu = device == "cpu" or options.backend == "cpu"
    plan(scan, options, Resources(memory_mb if on_cpu else None), calibration=calibration)
