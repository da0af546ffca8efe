"""Deciding, once, whatever a job's tasks must agree on. Anything decided per task would show as a seam."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from polytomo.checkpoints import Steps
from polytomo.findings import warnings_of
from polytomo.geometry import Orbit
from polytomo.geometry.missing_directions import missing_directions
from polytomo.inspection import Examination, examine
from polytomo.inspection.limits import limits_of_scan
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.registry import METHODS, parse_params
from polytomo.monitor import SILENT, Monitor
from polytomo.noise.model import NoiseModel
from polytomo.options import JobOptions
from polytomo.pipeline.loading import Loader
from polytomo.pipeline.pins import choose_pins, pinned
from polytomo.pipeline.plan import BASELINES, Plan, Resources, memory_model, plan, surveyed_rays
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.stopwatch import Stopwatch
from polytomo.pipeline.views import used_views
from polytomo.runtime import peak_memory_mb, release_memory
from polytomo.scan import Scan
from polytomo.solvers.problem import Problem
from polytomo.statistics.sample import Sample

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

Allot = Callable[[Callable[[Resources], Plan]], Resources]  # chooses the tasks' resources, given a way to try some
_EXAMINED = 0.6  # the share of the work that is done before the method prepares


def prepare(
    scan: Scan,
    options: JobOptions,
    resources: Resources,
    monitor: Monitor = SILENT,
    device: str = "cpu",
    calibration: "Calibration | None" = None,
    allot: Allot | None = None,
) -> Prepared:
    """Examine the scan, plan the tasks and let the method prepare, all within `resources`.

    The tasks may need more than could be known before the data were read. `allot` can then give them other resources.
    """
    watch = Stopwatch(monitor, "prepare")
    steps = Steps(watch)
    draft = plan(scan, options, resources, calibration=calibration)
    pins = choose_pins(options, device, resources.bfloat16)
    with pinned(pins, options, device):
        sample = Sample(scan, used_views(scan, options))
        layout = surveyed_rays(scan, options, draft.volume, draft.field, draft.tasks)
        work = partial(examine, sample, options, layout, calibration)
        found = steps.stage("examination", (0, _EXAMINED), work, Examination.state, Examination.from_state)
        watch.progress(_EXAMINED, "prepare")
        corrections = found.corrections
        replan = partial(plan, scan, options, corrections=corrections, support=found.support, calibration=calibration)
        final = replan(allot(replan) if allot else resources)

        views = corrections.views(sample.views)
        geometry = corrections.geometry(scan)[views]
        measured = sample.measured(partial(corrections.convert, scan, keep_counts=True))
        noise_model = NoiseModel.of(measured, geometry, final.volume)
        energies = calibration.energies if calibration else scan.energies
        loader = Loader(scan, views, corrections, noise_model, energies, final.volume, final.field, device)
        missing = missing_directions(geometry, Orbit.of(geometry), final.grid, found.support.box)
        unseen = ~loader.coverage.crossed(final.slices)
        limits = list(limits_of_scan(found, loader.orbit, missing, unseen, final.slices[0], noise_model, measured))
        del sample, work, measured
        scan.forget()
        release_memory()

        overview = _overview(loader, options, resources)
        baselines = _prepare_baselines(overview, steps) if options.hold_out else {}
        params = parse_params(options.method, options.params)
        method = METHODS[options.method].prepare(overview, params, steps.monitor("method", _EXAMINED, 1))
    return Prepared(
        options=options.model_copy(update={"params": method.params.model_dump(mode="json")}),
        plan=final,
        pins=pins,
        corrections=corrections,
        calibration=calibration,
        noise_model=noise_model,
        sampling=loader.sampling,
        shared=dict(method.shared),
        baselines={name: other.params.model_dump(mode="json") for name, other in baselines.items()},
        baselines_shared={name: dict(other.shared) for name, other in baselines.items()},
        findings=[*found.findings, *limits, *warnings_of("method", method.warnings)],
        well_seen=missing.well_seen(final.slices[0]),
        scan_checksum=scan.checksum(),
        seconds=watch.seconds(),
        peak_memory_mb=peak_memory_mb(),
    )


def _prepare_baselines(overview: Overview, steps: Steps) -> dict[str, Preparation]:
    """Prepare the methods that held-out views are also predicted by. FBP needs views that go round an axis."""
    names = [name for name in BASELINES if name != "fbp" or overview.orbit.regular]
    monitor = steps.monitor("baselines", _EXAMINED, _EXAMINED)
    return {name: METHODS[name].prepare(overview, parse_params(name, {}), monitor) for name in names}


def _overview(loader: Loader, options: JobOptions, resources: Resources) -> Overview:
    """Return what a method may look at. Its samples come from the whole volume, and shrink to fit the memory."""
    memory = memory_model(loader.scan, options, loader.geometry, loader.volume, loader.corrections)
    coverage = loader.coverage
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
        return loader.without_exterior(problem)

    return Overview(loader.geometry, loader.orbit, loader.volume, loader.noise_model, loader.sampling, sample)
