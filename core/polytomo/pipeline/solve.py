"""One task: it reads its own rays and needs no other task, so it can run anywhere, twice, or after a crash."""

import numpy as np
import torch
from torch import Tensor
from zarr.abc.store import Store

from polytomo.errors import InputError
from polytomo.methods.problem import Problem
from polytomo.methods.registry import METHODS, parse_params
from polytomo.monitor import SILENT, Monitor
from polytomo.pipeline.loading import Loader
from polytomo.pipeline.piece import VOLUME, write_piece
from polytomo.pipeline.plan import published_bins, used_views
from polytomo.pipeline.prepare import pins
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.ray_coverage import Span
from polytomo.pipeline.stopwatch import Stopwatch
from polytomo.projection.projector import Projector
from polytomo.runtime import peak_memory_mb, release_memory
from polytomo.scan import Scan

CHECKED_VIEWS = 24  # a turn, at least: the residual is measured on these


def solve(
    scan: Scan, prepared: Prepared, index: int, out: Store, monitor: Monitor = SILENT, device: str = "cpu"
) -> None:
    if (own := pins(prepared.options, device)) != prepared.pins:
        differing = ", ".join(key for key in own | prepared.pins if own.get(key) != prepared.pins.get(key))
        raise InputError(f"this process differs from the one that prepared the job in {differing}")
    watch, task = Stopwatch(monitor, "read"), prepared.plan.tasks[index]
    watch.progress(0, "read")
    images, fit = _solved(loader_for(scan, prepared, device), prepared, index, watch)
    watch.progress(0.98, "write")
    figures = {"task": task.name, "fit": fit.tolist(), "seconds": watch.seconds(), "peak_memory_mb": peak_memory_mb()}
    write_piece(out, images, figures)
    del images
    release_memory()


def loader_for(scan: Scan, prepared: Prepared, device: str = "cpu") -> Loader:
    views, plan = used_views(scan, prepared.options), prepared.plan
    return Loader(scan, views, prepared.corrections, prepared.noise_model, plan.grid, plan.domain, device)


def _solved(
    loader: Loader, prepared: Prepared, index: int, monitor: Monitor
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    options, task, grid = prepared.options, prepared.plan.tasks[index], prepared.plan.grid
    span = max(0, task.keep[0] - 1), min(grid.shape[0], task.keep[1] + 1)
    bins, params = published_bins(loader.scan, options), parse_params(options.method, options.params)
    problem, models_outside = loader.problem(task.focus, task.slab), params.needs(loader.scan.bins).models_outside
    loader.scan.forget()
    release_memory()
    if problem is None:
        return {VOLUME: np.zeros((len(bins), span[1] - span[0], *grid.shape[1:]), np.float32)}, np.zeros((4, len(bins)))
    if models_outside:
        loader.remove_outside(problem)
    solution = METHODS[options.method].load().solve(problem, params, prepared.shared, monitor.part(0.04, 0.95))
    monitor.progress(0.95, "measure")
    if not models_outside:
        loader.remove_outside(problem)
    fit = _fit(problem, solution.volume, task.keep)[:, bins]
    if not np.isfinite(fit).all():
        raise FloatingPointError(f"{options.method} gave values that are not finite in {task.name}")
    window = slice(span[0] - task.slab[0], span[1] - task.slab[0]), *loader.domain.published(grid)
    chosen, unseen = slice(None) if options.bins is None else bins, ~loader.reach.crossed(span)
    images = {}
    for name, image in {VOLUME: solution.volume, **solution.stages}.items():
        images[name] = image[(chosen, *window)].cpu().numpy()
        images[name][:, unseen] = 0
    return images, fit


def _fit(problem: Problem, volume: Tensor, keep: Span) -> np.ndarray:
    """(4, bin): the sums of (Ax − y)², of y², of w·(Ax − y)² and of 1, over rays that cross the axis in `keep`."""
    orbit, grid = problem.orbit, problem.grid
    views = np.flatnonzero(orbit.order % max(1, int(orbit.arc / orbit.step // CHECKED_VIEWS)) == 0)
    geometry = problem.geometry[views if len(views) else (views := np.arange(1))]
    low, high = geometry.axis_heights()
    rows = (np.arange(geometry.rows) + 0.5) / geometry.rows
    rows = np.where(geometry.frame[:, 2, 2, None] < 0, 1 - rows, rows)
    place = (low[:, None] + rows * (high - low)[:, None] - grid.bounds(0)[0]) / grid.voxel_mm[0] + problem.first_slice
    own = torch.from_numpy((place >= keep[0] - 1e-6) & (place < keep[1] - 1e-6))[..., None].to(volume.device)
    usable, values = problem.usable[:, views] & own, problem.values[:, views]
    squares = Projector(geometry, grid).forward(volume).sub_(values).mul_(usable).square_()
    sums = squares, values.mul_(usable).square_(), squares * problem.weights_of(views), usable
    return torch.stack([part.sum(dim=(1, 2, 3)).double() for part in sums]).cpu().numpy()
