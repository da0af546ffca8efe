"""Checking a job and cutting it into tasks. It reads no projections and loads no torch, so submission can run it."""

import heapq
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polytomo.corrections import check_corrections
from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.materials import check_materials, decompose_memory_mb
from polytomo.methods.registry import parse_params
from polytomo.options import MOST_SEGMENTS, JobOptions
from polytomo.pipeline.field_of_view import Domain, Outline
from polytomo.pipeline.memory import PROGRAM_MB
from polytomo.pipeline.ray_coverage import Reach
from polytomo.pipeline.segments import Cutter, Task
from polytomo.result.rois import check_rois
from polytomo.result.writer import writer_memory_mb
from polytomo.scan import Scan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

FEWEST_VIEWS = 2
_TASK_COST = 4.0  # of starting a task and passing on its piece, in the units of `Task.cost`
_STITCH_MB = PROGRAM_MB + 100


@dataclass(frozen=True)
class Resources:
    """`memory_mb` bounds each task's process and `device_memory_mb` its card; None is no bound."""

    memory_mb: int | None = None
    workers: int = 1
    device_memory_mb: int | None = None

    def fit(self, task: Task) -> bool:
        on_card = task.memory_mb - PROGRAM_MB
        return task.memory_mb <= (self.memory_mb or np.inf) and on_card <= (self.device_memory_mb or np.inf)


@dataclass(frozen=True)
class Plan:
    grid: Grid
    domain: Domain
    tasks: tuple[Task, ...]
    stitch_memory_mb: int

    @property
    def segments(self) -> int:
        return (len(self.tasks) + 1) // 2

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Plan":
        def tupled(values: Mapping[str, Any]) -> dict[str, Any]:
            return {key: tuple(value) if isinstance(value, list) else value for key, value in values.items()}

        tasks = tuple(Task(**tupled(task)) for task in fields["tasks"])
        return cls(
            Grid.from_json(fields["grid"]), Domain(**tupled(fields["domain"])), tasks, fields["stitch_memory_mb"]
        )


def used_views(scan: Scan, options: JobOptions) -> np.ndarray:
    return np.array(options.views or range(scan.geometry.views))[:: options.view_step]


def published_bins(scan: Scan, options: JobOptions) -> list[int]:
    return list(options.bins or range(scan.bins))


def plan(
    scan: Scan,
    options: JobOptions,
    resources: Resources,
    geometry: Geometry | None = None,
    outline: Outline | None = None,
    calibration: "Calibration | None" = None,
) -> Plan:
    """Raises `InputError` for a job that cannot run. Once the data have been read, `prepare` gives the last two."""
    if getattr(scan.attributes, "slabs", None):
        raise InputError("this is a slab scan, which has no angles to reconstruct from: give it to polytomo calibrate")
    if calibration is not None:
        calibration.check(scan)
    params = parse_params(options.method, options.params)
    grid = options.volume.grid if options.volume else scan.volume
    _check_options(scan, options, grid)
    geometry = geometry or scan.geometry[used_views(scan, options)]
    orbit = Orbit.of(geometry)
    params.weights()
    params.check(scan.bins, orbit, grid)
    domain = Domain.of(geometry, orbit, grid, outline)
    reach = Reach(geometry, orbit, grid, domain.radius_mm)
    _check_seen(grid, orbit, domain, reach)
    cutter = Cutter(geometry, grid, domain, reach, params.needs(scan.bins), scan.bins, scan.read_memory_mb)
    tasks = _as_asked(cutter, options.segments, resources) if options.segments else _best(cutter, resources)
    return Plan(grid, domain, tasks, _stitch_memory_mb(scan, options, grid, resources))


def _check_options(scan: Scan, options: JobOptions, grid: Grid) -> None:
    if options.views and options.views[-1] >= scan.geometry.views:
        raise InputError(f"views names view {options.views[-1]}, but the scan has views 0 to {scan.geometry.views - 1}")
    if options.view_step > 1 and len(used_views(scan, options)) < FEWEST_VIEWS:
        raise InputError(f"view_step {options.view_step} leaves one of the scan's {scan.geometry.views} views")
    bins = published_bins(scan, options)
    if max(bins) >= scan.bins:
        raise InputError(f"bins names bin {max(bins)}, but the scan has bins 0 to {scan.bins - 1}")
    check_corrections(scan, options.corrections)
    check_rois(options.rois, grid)
    if options.materials:
        check_materials(scan.energies.select(bins), bins, options.materials, options.basis, options.mono_kev)


def _check_seen(grid: Grid, orbit: Orbit, domain: Domain, reach: Reach) -> None:
    nearest = [np.clip(centre, *grid.bounds(axis)) - centre for axis, centre in zip((2, 1), orbit.axis, strict=True)]
    if np.hypot(*nearest) >= domain.radius_mm:
        raise InputError(
            f"the volume lies outside the field of view, which ends {domain.radius_mm:.4g} mm from the axis"
        )
    if not reach.crossed((0, grid.shape[0])).any():
        low, high = grid.bounds(0)
        raise InputError(
            f"no ray crosses the volume, from z = {low:.4g} to {high:.4g} mm: check its center_mm and z_mm"
        )


def _stitch_memory_mb(scan: Scan, options: JobOptions, grid: Grid, resources: Resources) -> int:
    bins = len(published_bins(scan, options))
    materials = decompose_memory_mb(grid, bins, len(options.materials)) if options.materials else 0
    needed = _STITCH_MB + max(writer_memory_mb(grid, bins), materials)
    if resources.memory_mb and needed > resources.memory_mb:
        raise InputError(f"writing this volume needs {needed} MB of memory, and {resources.memory_mb} MB are allowed")
    return needed


def _as_asked(cutter: Cutter, segments: int, resources: Resources) -> tuple[Task, ...]:
    if segments > cutter.most_segments:
        slices = cutter.grid.shape[0]
        raise InputError(f"too many segments: {segments} need {2 * segments - 1} slices, and the volume has {slices}")
    for thin_seams in (True, False):
        if all(map(resources.fit, tasks := cutter.tasks(segments, thin_seams))):
            return tasks
    fewest = _fewest_segments(cutter, resources)
    raise InputError(f"{_shortage(tasks, resources)} with {segments} segments; give {fewest} or more, or leave it out")


def _best(cutter: Cutter, resources: Resources) -> tuple[Task, ...]:
    """Of the cuts that fit, the one that the workers finish soonest, with a little against each further task."""
    fewest, workers = _fewest_segments(cutter, resources), max(1, resources.workers)
    counts = {fewest} if workers == 1 else {fewest, fewest + 1, workers // 2, (workers + 1) // 2, workers, 2 * workers}
    allowed = sorted(count for count in counts if fewest <= count <= min(cutter.most_segments, MOST_SEGMENTS))
    cuts = [cutter.tasks(count, thin_seams) for count in allowed for thin_seams in (True, False)]
    cuts += [cutter.for_two_workers()] if workers == 2 and 2 in allowed else []
    fitting = [tasks for tasks in cuts if all(map(resources.fit, tasks))]
    return min(fitting, key=lambda tasks: makespan(tasks, workers) + len(tasks) * _TASK_COST / (2 + workers))


def _fewest_segments(cutter: Cutter, resources: Resources) -> int:
    def fits(count: int) -> bool:
        return all(map(resources.fit, cutter.tasks(count, thin_seams=False)))

    if fits(1):
        return 1
    middle, most = cutter.grid.shape[0] // 2, min(cutter.most_segments, MOST_SEGMENTS)
    thinnest = [cutter.task("", (index, index + 1)) for index in {0, middle, 2 * middle - 1 if middle else 0}]
    low, high = 1, 2
    while all(map(resources.fit, thinnest)) and low < most and not fits(min(high, most)):
        low, high = min(high, most), 2 * high
    if low >= most or not all(map(resources.fit, thinnest)):
        tasks = cutter.tasks(most, thin_seams=False) if most <= 256 or low >= most else thinnest
        raise InputError(
            f"{_shortage(tasks, resources)} in any number of segments; allow more, or ask for a coarser volume"
        )
    high = min(high, most)
    while high - low > 1:
        low, high = (low, (low + high) // 2) if fits((low + high) // 2) else ((low + high) // 2, high)
    return high


def _shortage(tasks: list[Task] | tuple[Task, ...], resources: Resources) -> str:
    needed = max(task.memory_mb for task in tasks)
    if resources.memory_mb and needed > resources.memory_mb:
        return f"this job needs {needed} MB of memory, more than the {resources.memory_mb} MB allowed,"
    return f"this job needs {needed - PROGRAM_MB} MB on the card, more than its {resources.device_memory_mb} MB,"


def makespan(tasks: tuple[Task, ...], workers: int) -> float:
    """When the last worker is done, if each takes the next task as soon as it is free."""
    free = [0.0] * workers
    for task in tasks:
        heapq.heapreplace(free, free[0] + task.cost + _TASK_COST)
    return max(free)
