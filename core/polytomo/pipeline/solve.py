"""One task: it reads its own rays and needs no other task, so it can run anywhere, twice, or after a crash."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from zarr.abc.store import Store

from polytomo.checkpoints import Steps
from polytomo.corrections.metal_trace import RemovedMetal
from polytomo.materials.maps import METAL
from polytomo.materials.one_step import fit_materials
from polytomo.methods.problem import Image, Problem, Shared, Solution
from polytomo.methods.registry import METHODS, parse_params
from polytomo.monitor import SILENT, Monitor
from polytomo.pipeline.loading import Loader
from polytomo.pipeline.material_fit import MATERIAL_FIT, fits_counts, material_basis
from polytomo.pipeline.piece import VOLUME, Slices, write_piece
from polytomo.pipeline.pins import pinned
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.segments import Task
from polytomo.pipeline.stopwatch import Stopwatch
from polytomo.pipeline.views import published_bins, split_views, used_views
from polytomo.runtime import peak_memory_mb, release_memory
from polytomo.scan import Measurement, Scan
from polytomo.solvers.residuals import SUMS, residual_sums

RESULT = "result"  # the job's own method, among those that predict held-out views
_CHECKED_PER_TURN = 24  # views that the residual is measured on
_MATERIALS_SHARE = 0.2  # of the work of a method and the materials' fit together
_READ = 0.04  # the share of a task's work at which its method starts
_SOLVED = 0.95  # and that at which it ends


def solve(
    scan: Scan,
    prepared: Prepared,
    index: int,
    out: Store,
    monitor: Monitor = SILENT,
    device: str = "cpu",
    measurement: Measurement | None = None,
) -> None:
    """Solve one task, and write its piece to `out`. `measurement` is what `read_task` gave, if it was read ahead."""
    watch = Stopwatch(monitor, "read")
    task = prepared.plan.tasks[index]
    with pinned(prepared.pins, prepared.options, device) as backends:
        watch.progress(0, "read")
        images, figures = _Slab(loader_for(scan, prepared, device), prepared, task).solve(watch, measurement)
    watch.progress(0.98, "write")
    figures |= {"backends": sorted(backends), "seconds": watch.seconds(), "peak_memory_mb": peak_memory_mb()}
    write_piece(out, task.name, images, figures)
    del images
    release_memory()


def read_task(scan: Scan, prepared: Prepared, index: int) -> Measurement | None:
    """Read a task's rays on the host, which can go on while a GPU solves the task before it."""
    return loader_for(scan, prepared).read(prepared.plan.tasks[index].slab, fits_counts(scan, prepared.options))


def loader_for(scan: Scan, prepared: Prepared, device: str = "cpu") -> Loader:
    """Return the loader of the views that a prepared job is reconstructed from."""
    views = prepared.corrections.views(used_views(scan, prepared.options))
    energies = prepared.calibration.energies if prepared.calibration else scan.energies
    plan = prepared.plan
    return Loader(scan, views, prepared.corrections, prepared.noise_model, energies, plan.volume, plan.field, device)


@dataclass(frozen=True)
class _Solved:
    problem: Problem
    solution: Solution
    metal: RemovedMetal | None  # which the solution and the problem's line integrals both lack


@dataclass(frozen=True)
class _Slab:
    """The work of one task."""

    loader: Loader
    prepared: Prepared
    task: Task

    def solve(self, monitor: Monitor, measurement: Measurement | None) -> tuple[dict[str, Slices], dict[str, Any]]:
        """Return the task's images and figures. Where no ray crosses the slab, it has no images."""
        prepared = self.prepared
        options = prepared.options
        steps = Steps(monitor)
        if not len(self.loader.coverage.rays(self.task.slab).views):
            nothing = self._published_sums(None)
            return {}, {"fit": nothing, "held_out": dict.fromkeys([RESULT, *prepared.baselines], nothing)}
        edges = np.linspace(_READ, _SOLVED, len(prepared.baselines) + 2).tolist()
        held_out = {
            name: steps.stage(name, (start, stop), partial(self._baseline, name), _pack_sums, _unpack_sums)
            for name, start, stop in zip(prepared.baselines, edges, edges[1:], strict=False)
        }
        with_materials = fits_counts(self.loader.scan, options)
        solved_at = edges[-1] - with_materials * _MATERIALS_SHARE * (edges[-1] - edges[-2])
        span = edges[-2], solved_at
        solved = self._run(options.method, options.params, prepared.shared, steps, span, measurement, with_materials)
        images = dict(solved.solution.images)
        if with_materials:
            images[MATERIAL_FIT] = self._material_fit(solved, steps.monitor("materials", solved_at, _SOLVED))
        monitor.progress(_SOLVED, "measure")
        problem = solved.problem
        volume = solved.solution.volume
        checked = problem.orbit.spread(_CHECKED_PER_TURN)
        fit = residual_sums(problem, volume, self._judged, checked if len(checked) else np.arange(1))
        if not np.isfinite(fit).all():
            raise FloatingPointError(f"{options.method} gave values that are not finite in {self.task.name}")
        if options.hold_out:
            held_out[RESULT] = self._prediction(solved)
        if solved.metal:
            solved.metal.put_back(volume)
            images[METAL] = Image(solved.metal.mask[None].float(), (METAL,), "mask")
        figures = {"fit": self._published_sums(fit), "held_out": held_out}
        return self._kept(replace(solved.solution, images=images)), figures

    def _run(
        self,
        method: str,
        settings: Mapping[str, Any],
        shared: Shared,
        steps: Steps,
        span: tuple[float, float],
        measurement: Measurement | None = None,
        keep_counts: bool = False,
    ) -> _Solved:
        """Load the slab's rays and run a method on them. The problem's data end up free of the exterior."""
        loader = self.loader
        params = parse_params(method, settings)
        problem = loader.problem(self.task.focus, self.task.slab, measurement, keep_counts)
        assert problem is not None
        del measurement
        loader.scan.forget()
        release_memory()
        step = loader.corrections.in_task
        models_outside = step is not None or params.needs(loader.scan.bins).models_outside
        problem = loader.without_exterior(problem) if models_outside else problem
        metal = step.apply_to_problem(problem, steps.monitor(step.name, span[0], span[0])) if step else None
        problem = metal.problem if metal else problem
        work = partial(METHODS[method].solve, problem, params, shared)
        solution = steps.stage("method", span, work, Solution.state, partial(Solution.from_state, device=loader.device))
        return _Solved(problem if models_outside else loader.without_exterior(problem), solution, metal)

    def _material_fit(self, solved: _Solved, monitor: Monitor) -> Image:
        """Fit the job's materials to the counts. Metal holds none of them, and its rays have no say."""
        options = self.prepared.options
        names = material_basis(self.loader.scan, options, self.prepared.calibration).materials
        data = solved.problem.poisson(names, options.bins)
        if solved.metal:
            data = replace(data, usable=data.usable & ~solved.metal.trace)
        bins = published_bins(self.loader.scan, options)
        parts = torch.cat(fit_materials(solved.problem, data, solved.solution.volume, bins, monitor))
        if solved.metal:
            parts[:, solved.metal.mask] = 0
        return Image(parts, 3 * names, "mg/mL")

    def _baseline(self, method: str, monitor: Monitor) -> list[list[float]]:
        settings = self.prepared.baselines[method]
        shared = self.prepared.baselines_shared[method]
        return self._prediction(self._run(method, settings, shared, Steps(monitor), (0, 1)))

    def _prediction(self, solved: _Solved) -> list[list[float]]:
        """Return the residual's sums over the held-out views."""
        held = self._held_out.problem(self.task.focus, self.task.slab)
        if held is None:
            return self._published_sums(None)
        if solved.problem.exterior:
            held = solved.problem.exterior.removed_from(held)
        views = np.arange(held.geometry.views)
        volume = solved.metal.put_back(solved.solution.volume) if solved.metal else solved.solution.volume
        return self._published_sums(residual_sums(held, volume, self._judged, views))

    @property
    def _judged(self) -> tuple[int, int]:
        """The kept slices whose residual counts. The poorly seen ends of a scan have a warning of their own."""
        return max(self.task.keep[0], self.prepared.well_seen[0]), min(self.task.keep[1], self.prepared.well_seen[1])

    @cached_property
    def _held_out(self) -> Loader:
        held = split_views(self.loader.scan, self.prepared.options)[1]
        return replace(self.loader, views=self.loader.corrections.views(held))

    def _published_sums(self, sums: np.ndarray | None) -> list[list[float]]:
        bins = published_bins(self.loader.scan, self.prepared.options)
        return (np.zeros((SUMS, len(bins))) if sums is None else sums[:, bins]).tolist()

    def _kept(self, solution: Solution) -> dict[str, Slices]:
        """Bring each image's kept slices to the host, with one more at each cut for the stitch to compare."""
        plan = self.prepared.plan
        task = self.task
        bins = self.prepared.options.bins
        first = max(plan.slices[0], task.keep[0] - 1)
        stop = min(plan.slices[1], task.keep[1] + 1)
        window = slice(first - task.slab[0], stop - task.slab[0]), *plan.field.published(plan.volume)
        unseen = ~self.loader.coverage.crossed((first, stop))

        def cropped(image: Tensor, channels: tuple[int, ...] | None) -> np.ndarray:
            values = image[:, *window][list(channels) if channels else slice(None)].cpu().numpy()
            values[:, unseen] = 0
            return values

        of_bins = {VOLUME: solution.volume, **solution.stages}
        images = {name: Slices(cropped(image, bins)) for name, image in of_bins.items()}
        for name, image in solution.images.items():
            described = {"channels": list(image.channels), "unit": image.unit, **image.attributes}
            images[name] = Slices(cropped(image.values, None), described)
        return images


def _pack_sums(sums: list[list[float]]) -> dict[str, np.ndarray]:
    return {"sums": np.array(sums)}


def _unpack_sums(state: Mapping[str, np.ndarray]) -> list[list[float]]:
    return state["sums"].tolist()
