"""Taking a checked job through prepare, solve and stitch in this process, as the pool's workers do between them."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore

from polytomo.findings import warnings_of
from polytomo.monitor import Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.piece import DamagedPiece
from polytomo.pipeline.plan import Resources
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.solve import read_task, solve
from polytomo.pipeline.stitch import stitch
from polytomo.projection.devices import describe_device
from polytomo.projection.selection import choose_backend, using
from polytomo.scan import Scan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

_PREPARED = 0.05  # the share of the job that is done after `prepare`
_SOLVED = 0.95  # and before `stitch`
_PIECE_IN_MEMORY = 2**24  # values: a single piece this small is not worth a trip to the disk


def run_stages(
    scan: Scan,
    options: JobOptions,
    calibration: "Calibration | None",
    memory_mb: int,
    device: str | None,
    out: Store,
    near: Path | None,
    monitor: Monitor,
) -> None:
    """Run a job into `out`, with its pieces in a folder under `near`. A damaged piece is computed once more."""
    started = time.time()
    choice = choose_backend(device, options.backend)
    resources = Resources(memory_mb, device_memory_mb=describe_device(choice.device)["memory_mb"])
    with using(choice.backend):
        prepared = prepare(scan, options, resources, monitor.part(0, _PREPARED), choice.device, calibration)
    prepared = replace(prepared, findings=[*warnings_of("backend", choice.warnings), *prepared.findings])
    tasks = prepared.plan.tasks
    stitching = monitor.part(_SOLVED, 1)
    with _scratch(len(tasks), prepared.plan.grid.size * scan.bins, near) as pieces:
        _solve_all(scan, prepared, range(len(tasks)), pieces, monitor.part(_PREPARED, _SOLVED), choice.device)
        try:
            stitch(scan, prepared, pieces, out, stitching, started=started)
        except DamagedPiece as damaged:
            again = [index for index, task in enumerate(tasks) if task.name in damaged.tasks]
            _solve_all(scan, prepared, again, pieces, monitor.part(_SOLVED, _SOLVED), choice.device)
            sync(out.clear())
            stitch(scan, prepared, pieces, out, stitching, started=started)


def _solve_all(
    scan: Scan, prepared: Prepared, indices: Sequence[int], pieces: Sequence[Store], monitor: Monitor, device: str
) -> None:
    """Solve tasks in turn. While a GPU solves one, the idle host reads the next."""
    edges = np.cumsum([0, *(prepared.plan.tasks[index].cost for index in indices)])
    with ThreadPoolExecutor(1, thread_name_prefix="polytomo-reader") as reader:
        ahead = None if device == "cpu" else reader.submit(read_task, scan, prepared, indices[0])
        for place, index in enumerate(indices):
            measurement = ahead.result() if ahead else None
            more = ahead and place + 1 < len(indices)
            ahead = reader.submit(read_task, scan, prepared, indices[place + 1]) if more else None
            part = monitor.part(*edges[place : place + 2] / edges[-1])
            solve(scan, prepared, index, pieces[index], part, device, measurement)


@contextmanager
def _scratch(count: int, values: int, near: Path | None) -> Iterator[list[Store]]:
    """Yield a store per piece, on the result's disk: the system's temporary folder is often small, or memory itself."""
    if count == 1 and values <= _PIECE_IN_MEMORY:
        yield [MemoryStore()]
        return
    with tempfile.TemporaryDirectory(prefix="polytomo-", dir=near) as folder:
        yield [LocalStore(Path(folder, str(index))) for index in range(count)]
