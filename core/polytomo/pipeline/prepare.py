"""Deciding, once, whatever a job's tasks must agree on. Anything decided per task would show as a seam."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polytomo.corrections import Corrections, find_corrections
from polytomo.errors import InputError
from polytomo.geometry import Orbit
from polytomo.inspection import inspect_scan
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem
from polytomo.methods.registry import METHODS, parse_params
from polytomo.monitor import SILENT, Monitor, State
from polytomo.noise.model import NoiseModel
from polytomo.options import JobOptions
from polytomo.pipeline.field_of_view import ObjectSupport
from polytomo.pipeline.loading import Loader
from polytomo.pipeline.missing_directions import missing_directions
from polytomo.pipeline.object_support import estimate_support
from polytomo.pipeline.packing import pack, unpack
from polytomo.pipeline.pins import choose_pins, pinned
from polytomo.pipeline.plan import BASELINES, Plan, Resources, memory_model, plan
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.ray_coverage import RayCoverage
from polytomo.pipeline.stages import Stages
from polytomo.pipeline.stopwatch import Stopwatch
from polytomo.pipeline.views import selected_views, spread_views, used_views
from polytomo.pipeline.warnings import scan_warnings
from polytomo.runtime import peak_memory_mb, release_memory
from polytomo.scan import Measurement, Scan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

Allot = Callable[[Callable[[Resources], Plan]], Resources]  # chooses the tasks' resources, given a way to try some
_SURVEYED_PER_TURN = 36  # views that the object's support is estimated from
_SAMPLE_VALUES, _SAMPLE_VIEWS, _SAMPLE_ROWS = 400_000, 12, 6  # the noise model's sample: enough for 1% of a variance
_GOLDEN = 0.618034  # steps of this share spread the sample's rows evenly over the detector


def prepare(
    scan: Scan,
    options: JobOptions,
    resources: Resources,
    monitor: Monitor = SILENT,
    device: str = "cpu",
    calibration: "Calibration | None" = None,
    allot: Allot | None = None,
) -> Prepared:
    """Fit the corrections, inspect the data, plan the tasks and let the method prepare, all within `resources`.

    The tasks may need more than could be known before the data were read. `allot` can then give them other resources.
    """
    watch, views = Stopwatch(monitor, "prepare"), used_views(scan, options)
    stages, draft = Stages(watch), plan(scan, options, resources, calibration=calibration)
    pins = choose_pins(options, device, resources.bfloat16)
    with pinned(pins, options, device):
        needed = _needed_rays(scan, options, draft)
        fit = partial(_find_corrections, scan, options, calibration, needed)
        corrections = stages.run("corrections", (0, 0.35), fit, _pack_corrections, _unpack_corrections)
        inspected = np.intersect1d(views, needed.views)
        inspection = inspect_scan(scan, inspected, corrections, stages.monitor("inspection", 0.35, 0.45))
        corrected = corrections.geometry(scan)
        geometry = corrected[views]
        orbit = Orbit.of(geometry)
        surveyed = views[spread_views(orbit, _SURVEYED_PER_TURN)]
        sample = _read_sample(scan, corrections, surveyed)
        support = _find_support(scan, corrections, orbit, surveyed, needed, watch.part(0.45, 0.6))
        if "truncation" in inspection.explains:
            support = replace(support, truncated=False)
        replan = partial(plan, scan, options, geometry=corrected, support=support, calibration=calibration)
        final = replan(allot(replan) if allot else resources)
        noise_model = NoiseModel.of(sample, geometry, final.volume)
        loader = Loader(scan, views, corrections, noise_model, final.volume, final.field, device)
        missing = missing_directions(geometry, orbit, final.grid, support.box)
        warnings = [*inspection.warnings, *scan_warnings(loader, final.slices, missing, sample, inspection.explains)]
        scan.forget()
        release_memory()
        overview = _overview(loader, options, resources)
        baselines = _prepare_baselines(overview, stages) if options.hold_out else {}
        params = parse_params(options.method, options.params)
        method = METHODS[options.method].prepare(overview, params, stages.monitor("method", 0.6, 1))
    return Prepared(
        options=options.model_copy(update={"params": method.params.model_dump(mode="json")}),
        plan=final,
        pins=pins,
        corrections=corrections,
        calibration=calibration,
        noise_model=noise_model,
        sampling=loader.sampling,
        shared=dict(method.shared),
        baselines={name: found.params.model_dump(mode="json") for name, found in baselines.items()},
        baselines_shared={name: dict(found.shared) for name, found in baselines.items()},
        warnings=[*warnings, *method.warnings],
        explained=sorted(inspection.explains),
        well_seen=missing.well_seen(final.slices[0]),
        scan_checksum=scan.checksum(),
        seconds=watch.seconds(),
        peak_memory_mb=peak_memory_mb(),
    )


class _Needed(NamedTuple):
    """The rays that a job's tasks will read. Only these are searched for faults, so that a trial is quick."""

    views: np.ndarray
    rows: tuple[int, int]  # the first, and the one after the last


def _needed_rays(scan: Scan, options: JobOptions, draft: Plan) -> _Needed:
    """Return all rays, or those of the job's slices, with room for the margins to grow once the data are known."""
    views = selected_views(scan, options)
    if not options.slices:
        return _Needed(views, (0, scan.geometry.rows))
    geometry, slab = scan.geometry[views], (draft.tasks[0].slab[0], draft.tasks[-1].slab[1])
    coverage = RayCoverage(geometry, Orbit.of(geometry), draft.volume, draft.field.radius_mm)
    rays = coverage.rays(coverage.slab(slab))
    return _Needed(views[rays.views], (int(rays.first_row.min()), int(rays.first_row.max()) + rays.rows))


def _find_corrections(
    scan: Scan, options: JobOptions, calibration: "Calibration | None", needed: _Needed, monitor: Monitor
) -> Corrections:
    return find_corrections(
        scan,
        options.corrections,
        selected_views(scan, options),
        monitor,
        calibration,
        needed=needed.views,
        needed_rows=needed.rows,
        materials=options.materials,
    )


def _find_support(
    scan: Scan, corrections: Corrections, orbit: Orbit, surveyed: np.ndarray, needed: _Needed, monitor: Monitor
) -> ObjectSupport:
    """Estimate the object's support from the needed rays of the `surveyed` views."""
    views, (first_row, stop) = np.intersect1d(surveyed, needed.views), needed.rows
    views = views if len(views) else needed.views

    def read(some: slice, first: int, rows: int) -> Measurement:
        return corrections.read(scan, views[some], first_row + first, rows)

    geometry = corrections.geometry(scan)[views].window(first_row, stop - first_row)
    return estimate_support(read, geometry, orbit, scan.bins, monitor)


def _pack_corrections(corrections: Corrections) -> State:
    return pack(*corrections.state())


def _unpack_corrections(state: State) -> Corrections:
    return Corrections.from_state(*unpack(state))


def _read_sample(scan: Scan, corrections: Corrections, views: np.ndarray) -> Measurement:
    """Read the noise model's sample: a few rows each of some of `views`, spread over the scan and the detector."""
    bins, _, rows, columns = scan.shape
    band = min(rows, _SAMPLE_ROWS)
    views = views[:: max(1, len(views) // max(_SAMPLE_VIEWS, _SAMPLE_VALUES // (bins * band * columns)))]
    first_row = ((0.5 + _GOLDEN * np.arange(len(views))) % 1 * (rows - band + 1)).astype(int)
    sample = corrections.read(scan, views, first_row, band, keep_counts=True)
    if not sample.valid.any():
        raise InputError("the scan has no usable ray: all are masked, not finite, or have a flat at or under the dark")
    return sample


def _prepare_baselines(overview: Overview, stages: Stages) -> dict[str, Preparation]:
    """Prepare the methods that held-out views are also predicted by. FBP needs views that go round an axis."""
    names = [name for name in BASELINES if name != "fbp" or overview.orbit.regular]
    monitor = stages.monitor("baselines", 0.6, 0.6)
    return {name: METHODS[name].prepare(overview, parse_params(name, {}), monitor) for name in names}


def _overview(loader: Loader, options: JobOptions, resources: Resources) -> Overview:
    """Return what a method may look at. Its samples come from the whole volume, and shrink to fit the memory."""
    memory, coverage = memory_model(loader.scan, options, loader.geometry, loader.volume), loader.coverage
    seen = coverage.crossed((0, loader.volume.shape[0])).nonzero()[0]
    own = resources if loader.device != "cpu" else replace(resources, device_memory_mb=None)

    def sample(position: float, slices: int) -> Problem:
        first = int(seen[round(position * max(0, len(seen) - slices))])
        focus = first, min(first + slices, int(seen[-1]) + 1)
        slab = coverage.slab(focus)
        if slices > 1 and own.shortage([memory.peaks(loader.field.grid(loader.volume, slab), coverage.rays(slab))]):
            return sample(position, slices // 2)
        problem = loader.problem(focus, slab)
        assert problem is not None
        loader.remove_exterior(problem)
        return problem

    return Overview(loader.geometry, loader.orbit, loader.volume, loader.noise_model, loader.sampling, sample)
