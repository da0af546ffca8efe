"""Replacing the rays that cross metal, which are starved, hardened and blurred by its sharp edges.

The metal is found in a filtered back-projection. Its rays are then interpolated along each detector row, about the
projections of a prior image that has the object's air, soft tissue and dense parts but not its streaks:

    y ← A·prior + interpolated (y − A·prior)

The prior comes from the last reconstruction, and is renewed a few times. The method then reconstructs an object without
metal, so it has no edge there to draw a dark line around, and the metal is put back afterwards.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from polytomo.corrections.metal import Metal
from polytomo.methods.problem import Problem
from polytomo.monitor import Monitor
from polytomo.solvers.gaps import fill_gaps

_RENEWALS = 3
_OVER_TISSUE = 4.0  # without energies, metal is what attenuates so many times the object's usual value
# In the prior, over a slice's median tissue: where air ends, and where dense things begin to keep their own values.
# Streaks stay between the two, so that they are flattened.
_AIR, _DENSE, _RAMP = 0.5, 1.25, 0.2
_BODY = 0.3  # of the object's usual value: a slice's median is taken over the voxels above it
_GRAZING = 0.02  # of a voxel: a ray that cuts less from the metal's mask is left as it is
_POSE_STIFFNESS, _POSE_ITERATIONS = 0.3, 10  # of the least-squares image that stands in where FBP cannot


@dataclass(frozen=True)
class RemovedMetal:
    mask: Tensor  # (z, y, x)
    values: Tensor  # (bin, voxel of the mask): from the rays as they were measured
    trace: Tensor  # (1, view, row, column): the rays that were replaced

    def put_back(self, volume: Tensor) -> Tensor:
        """Writes the metal into (bin, z, y, x)."""
        volume[:, self.mask] = self.values
        return volume


def remove_metal(problem: Problem, step: Metal, monitor: Monitor) -> RemovedMetal:
    """Replaces the line integrals of the problem's rays through metal."""
    monitor.progress(0, "metal")
    level = problem.noise_model.level
    index = int(level.argmin()) if step.bin is None else step.bin
    image = _reconstructed(problem, problem.values)
    mask = image[index] > (step.threshold or _OVER_TISSUE * float(level[index]))
    trace = problem.projector.forward(mask[None].float()) > _GRAZING * min(problem.grid.voxel_mm[1:])
    removed = RemovedMetal(mask, image[:, mask], trace)
    if not trace.any():
        return removed
    fill_gaps(problem.values, ~trace, problem.orbit.order)
    for renewal in range(_RENEWALS):
        monitor.progress((renewal + 1) / (_RENEWALS + 1), "metal")
        projected = problem.projector.forward(_prior(problem, _reconstructed(problem, problem.values)))
        fill_gaps(problem.values.sub_(projected), ~trace, problem.orbit.order)
        problem.values.add_(projected)
    return removed


def _reconstructed(problem: Problem, values: Tensor) -> Tensor:
    if problem.orbit.regular:
        return problem.fbp(values, "hann")
    return problem.data.proximal(values.new_zeros(len(values), *problem.grid.shape), _POSE_STIFFNESS, _POSE_ITERATIONS)


def _prior(problem: Problem, image: Tensor) -> Tensor:
    """Flattens air and soft tissue in place. Each slice is judged alone, so that it is the same in any segment."""
    noise = problem.noise_model
    precision = (noise.level / noise.sigma) ** 2
    weights = image.new_tensor(precision / precision.sum() / noise.level)
    for planes in image.unbind(1):
        mixed = torch.tensordot(weights, planes, dims=1)
        body = mixed > _BODY
        tissue = planes.masked_fill(~body, torch.nan).flatten(1).nanmedian(dim=1).values.nan_to_num_()
        ratio = mixed / (weights @ tissue).clamp(min=_BODY)
        flattened = tissue[:, None, None] * ((ratio - _AIR) / _RAMP + 0.5).clamp_(0, 1)
        planes.lerp_(flattened, 1 - ((ratio - _DENSE) / _RAMP).clamp_(0, 1))
    return image
