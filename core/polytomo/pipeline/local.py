"""A whole job in this process: the same steps that the pool's workers take, one after another."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from zarr.abc.store import Store
from zarr.storage import LocalStore, MemoryStore

from polytomo.errors import InputError
from polytomo.monitor import SILENT, Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Resources, plan
from polytomo.publish import staged
from polytomo.result import Result, open_result
from polytomo.runtime import available_memory_mb, limit_threads
from polytomo.scan import Scan, open_scan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

Location = str | os.PathLike[str]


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
    """Reconstructs a scan. `options` are a job's, such as `params`, `segments` and `view_step`.

    The result is written to the folder `out`, whole or not at all. Without `out` it is held in memory, which
    `memory_mb` does not count.
    """
    return run(scan, JobOptions.parse({"method": method, **options}), out, overwrite, memory_mb, device)


def run(
    scan: Scan | Location,
    options: JobOptions,
    out: Location | None = None,
    overwrite: bool = False,
    memory_mb: int | None = None,
    device: str | None = None,
    monitor: Monitor = SILENT,
) -> Result:
    if memory_mb is not None and memory_mb < 1:
        raise InputError(f"memory_mb must be a positive number of megabytes, not {memory_mb}")
    calibration = None
    if options.calibration:
        from polytomo.calibration import load_calibration

        calibration = load_calibration(options.calibration)
    with ExitStack() as stack:
        opened = scan if isinstance(scan, Scan) else stack.enter_context(open_scan(scan))
        draft = None if out is None else stack.enter_context(staged(out, overwrite))
        resources = Resources(memory_mb or int(0.9 * available_memory_mb()))
        plan(opened, options, resources, calibration=calibration)  # refuses bad input before torch is loaded
        store = MemoryStore() if draft is None else LocalStore(draft)
        _run(opened, options, resources, device, store, draft and draft.parent, monitor, calibration)
    return open_result(store if out is None else out)


def _run(
    scan: Scan,
    options: JobOptions,
    resources: Resources,
    device: str | None,
    out: Store,
    near: Path | None,
    monitor: Monitor,
    calibration: "Calibration | None",
) -> None:
    started = time.time()
    if os.environ.get("POLYTOMO_THREADS"):
        limit_threads()
    from polytomo.pipeline.prepare import prepare
    from polytomo.pipeline.solve import solve
    from polytomo.pipeline.stitch import stitch
    from polytomo.projection.devices import check_device, choose_device, describe_device

    device = choose_device(device)
    check_device(device)
    resources = Resources(resources.memory_mb, device_memory_mb=describe_device(device)["memory_mb"])
    prepared = prepare(scan, options, resources, monitor.part(0, 0.05), device, calibration)
    edges = np.cumsum([0, *(task.cost for task in prepared.plan.tasks)])
    edges = 0.05 + 0.9 * edges / edges[-1]
    with _scratch(len(prepared.plan.tasks), prepared.plan.grid.size * scan.bins, near) as pieces:
        for index, piece in enumerate(pieces):
            solve(scan, prepared, index, piece, monitor.part(edges[index], edges[index + 1]), device)
        stitch(scan, prepared, pieces, out, monitor.part(0.95, 1), started=started)


@contextmanager
def _scratch(count: int, values: int, near: Path | None) -> Iterator[list[Store]]:
    """Pieces lie on the result's disk, since the system's temporary folder is often small, or memory itself."""
    if count == 1 and values <= 2**24:
        yield [MemoryStore()]
        return
    with tempfile.TemporaryDirectory(prefix="polytomo-", dir=near) as folder:
        yield [LocalStore(Path(folder, str(index))) for index in range(count)]
