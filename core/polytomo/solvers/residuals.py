"""How well a volume predicts rays: those that it was solved from, or those that were held out."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from polytomo.projection.projector import Projector
from polytomo.projection.ray_coverage import Span
from polytomo.solvers.problem import Problem

SUMS = 4  # of (Ax − y)², of y², of w·(Ax − y)² and of 1
_ROUNDING = 1e-6  # of a slice, so that a ray on a cut counts for one task only


def residual_sums(problem: Problem, volume: Tensor, keep: Span, views: np.ndarray) -> np.ndarray:
    """Return the `SUMS` as (sum, bin), over the rays of `views` that cross the axis in the slices `keep`.

    Each ray crosses the axis in one task's slices, so the tasks' sums add up to the job's.
    """
    geometry = problem.geometry[views]
    grid = problem.grid
    low, high = geometry.axis_heights()
    rows = (np.arange(geometry.rows) + 0.5) / geometry.rows
    rows = np.where(geometry.frame[:, 2, 2, None] < 0, 1 - rows, rows)
    heights = low[:, None] + rows * (high - low)[:, None]
    place = (heights - grid.bounds(0)[0]) / grid.voxel_mm[0] + problem.first_slice + _ROUNDING
    own = torch.from_numpy((place >= keep[0]) & (place < keep[1]))[..., None].to(volume.device)
    usable = problem.usable[:, views] & own
    values = problem.values[:, views]
    squares = Projector(geometry, grid).forward(volume).sub_(values).mul_(usable).square_()
    sums = squares, values.mul_(usable).square_(), squares * problem.weights_of(views), usable
    return torch.stack([part.sum(dim=(1, 2, 3)).double() for part in sums]).cpu().numpy()


def residual_figures(sums: Sequence[Sequence[Sequence[float]]]) -> dict[str, list[float | None]]:
    """Add up the tasks' sums. Per bin, `residual` is the RMS error over the data's RMS, and `misfit` over the noise."""
    squares, values, weighted, rays = np.sum(sums, axis=0)
    return {"residual": _root_of_ratio(squares, values), "misfit": _root_of_ratio(weighted, rays)}


def _root_of_ratio(above: np.ndarray, below: np.ndarray) -> list[float | None]:
    return [float(np.sqrt(a / b)) if b > 0 else None for a, b in zip(above, below, strict=True)]
