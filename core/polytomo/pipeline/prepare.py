"""Deciding, once, whatever a job's tasks must agree on. Anything decided a task would show as a seam."""

from typing import TYPE_CHECKING

import polytomo
from polytomo.corrections import find_corrections
from polytomo.errors import InputError
from polytomo.geometry import Orbit
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem
from polytomo.methods.registry import METHODS, parse_params
from polytomo.monitor import SILENT, Monitor
from polytomo.noise.model import NoiseModel
from polytomo.options import JobOptions
from polytomo.pipeline.loading import Loader
from polytomo.pipeline.object_support import look
from polytomo.pipeline.plan import Resources, plan, used_views
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.stopwatch import Stopwatch
from polytomo.pipeline.warnings import scan_warnings
from polytomo.projection.devices import backend_name
from polytomo.runtime import peak_memory_mb
from polytomo.scan import Scan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration


def pins(options: JobOptions, device: str = "cpu") -> dict[str, str]:
    weights = parse_params(options.method, options.params).weights()
    checksums = {f"weights.{network}": found.checksum for network, found in weights.items()}
    return {"version": polytomo.__version__, "backend": backend_name(device), **checksums}


def prepare(
    scan: Scan,
    options: JobOptions,
    resources: Resources,
    monitor: Monitor = SILENT,
    device: str = "cpu",
    calibration: "Calibration | None" = None,
) -> Prepared:
    watch, views = Stopwatch(monitor, "prepare"), used_views(scan, options)
    grid = plan(scan, options, resources, calibration=calibration).grid
    calibrated = {} if calibration is None else {"calibration": calibration}
    corrections = find_corrections(scan, options.corrections, views, watch.part(0, 0.4), **calibrated)
    geometry = corrections.geometry(scan)[views]
    orbit = Orbit.of(geometry)
    sample, outline = look(
        lambda some: corrections.read(scan, views[some]), geometry, orbit, scan.bins, watch.part(0.4, 0.6)
    )
    if not sample.valid.any():
        raise InputError("the scan has no usable ray: all are masked, not finite, or have a flat at or under the dark")
    final = plan(scan, options, resources, geometry, outline, calibration)
    loader = Loader(scan, views, corrections, NoiseModel.of(sample, geometry, grid), grid, final.domain, device)
    preparation = _prepare_method(options, loader, watch.part(0.6, 1))
    return Prepared(
        options=options.model_copy(update={"params": preparation.params.model_dump(mode="json")}),
        plan=final,
        pins=pins(options, device),
        corrections=corrections,
        noise_model=loader.noise_model,
        shared=dict(preparation.shared),
        warnings=[*corrections.warnings, *scan_warnings(loader, sample), *preparation.warnings],
        scan_checksum=scan.checksum(),
        seconds=watch.seconds(),
        peak_memory_mb=peak_memory_mb(),
        calibration=calibration,
    )


def _prepare_method(options: JobOptions, loader: Loader, monitor: Monitor) -> Preparation:
    def sample(position: float, slices: int) -> Problem:
        seen = loader.reach.crossed((0, loader.grid.shape[0])).nonzero()[0]
        first = int(seen[round(position * max(0, len(seen) - slices))])
        focus = first, min(first + slices, int(seen[-1]) + 1)
        problem = loader.problem(focus, loader.reach.slab(focus))
        assert problem is not None
        loader.remove_outside(problem)
        return problem

    params, module = parse_params(options.method, options.params), METHODS[options.method].load()
    if not hasattr(module, "prepare"):
        return Preparation(params)
    overview = Overview(loader.geometry, loader.orbit, loader.grid, loader.noise_model, loader.sampling, sample)
    return module.prepare(overview, params, monitor)
