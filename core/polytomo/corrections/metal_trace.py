"""Replacing the rays that cross metal, which are starved, hardened and blurred by its sharp edges.

The metal is found in a filtered back-projection. Its rays are then interpolated along each detector row, about the
projections of a prior image that has the object's air, soft tissue and dense parts but not its streaks:

    y ← A·prior + interpolated (y − A·prior)

The prior comes from the last reconstruction, and is renewed a few times. The method then reconstructs an object without
metal, so it has no edge there to draw a dark line around, and the metal is put back afterwards. Each slice's prior is
made from that slice alone, so that it is the same in any segment.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from polytomo.corrections.metal import Metal
from polytomo.methods.problem import Problem
from polytomo.monitor import Monitor
from polytomo.solvers.gaps import fill_gaps
from polytomo.solvers.resampling import smoothed

_RENEWALS = 3
_OVER_TISSUE = 4.0  # without energies, metal is what attenuates so many times the object's usual value
_BODY = 0.3  # of the object's usual value: a slice's tissue is the median of the voxels above it
# In the prior, over tissue: where air ends, and where dense things begin to keep their own values, in a slice without
# streaks and in one with many. Streaks stay between the two, so that they are flattened.
_AIR, _DENSE, _DENSE_AMONG_STREAKS, _RAMP = 0.4, 1.12, 1.35, 0.1
_FAINT_STREAKS, _STRONG_STREAKS = 0.03, 0.06  # of tissue: what the metal's rays add to the darker voxels of a slice
_RINGING_VOXELS = 3  # beyond the mask, in which the metal's edge still rings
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
    hardest = int(level.argmin()) if step.bin is None else step.bin
    measured, usual = _reconstructed(problem), float(level[hardest])
    mask = _smooth(measured[hardest]) > (step.threshold or _OVER_TISSUE * usual)
    trace = problem.projector.forward(mask[None].float()) > _GRAZING * min(problem.grid.voxel_mm[1:])
    removed, measured = RemovedMetal(mask, measured[:, mask], trace), measured[hardest].clone()
    if not trace.any():
        return removed

    fill_gaps(problem.values, ~trace, problem.orbit.order)
    image, clear = _reconstructed(problem), _widest(mask.float(), _RINGING_VOXELS) == 0
    trusted = [_restore_edges(image[:, z], measured[z], clear[z], hardest, usual) for z in range(len(mask))]
    for renewal in range(_RENEWALS):
        monitor.progress((renewal + 1) / (_RENEWALS + 1), "metal")
        image = _reconstructed(problem) if renewal else image
        for planes, trust in zip(image.unbind(1), trusted, strict=True):
            _flatten(planes, hardest, usual, trust * _DENSE + (1 - trust) * _DENSE_AMONG_STREAKS)
        projected = problem.projector.forward(image)
        fill_gaps(problem.values.sub_(projected), ~trace, problem.orbit.order)
        problem.values.add_(projected)
    return removed


def _restore_edges(planes: Tensor, measured: Tensor, clear: Tensor, hardest: int, usual: float) -> Tensor:
    """Interpolation smears whatever else the metal's rays cross. Where the metal leaves the hardest bin's `measured`
    slice nearly free of streaks, that bin gives those edges back to all `planes` (bin, y, x). Returns how far it did.
    """
    tissue, ratio = _tissue(planes, hardest, usual)
    body = clear & (_widest(-ratio, 1) < -_AIR)
    darker = [
        (1 - _smooth(one) / tissue[hardest]).clamp_(min=0)[body].square().mean() for one in (measured, planes[hardest])
    ]
    streaks = (darker[0] - darker[1]).nan_to_num_().clamp_(min=0).sqrt_()
    trust = ((_STRONG_STREAKS - streaks) / (_STRONG_STREAKS - _FAINT_STREAKS)).clamp_(0, 1)
    contrasts = (_smooth(planes) - tissue[:, None, None])[:, body]
    gains = contrasts @ contrasts[hardest] / contrasts[hardest].square().sum().clamp(min=1e-30)
    planes.addcmul_((trust * gains)[:, None, None], (measured - planes[hardest]) * clear)
    return trust


def _flatten(planes: Tensor, hardest: int, usual: float, dense: Tensor) -> None:
    """Gives air and soft tissue one value each, in place. Edges keep theirs, to stay as sharp as the data's."""
    tissue, ratio = _tissue(planes, hardest, usual)
    lowest, highest = -_widest(-ratio, 1), _widest(ratio, 1)
    soft = ((lowest - _AIR) / _RAMP).clamp_(0, 1) * (1 - (highest - dense) / _RAMP).clamp_(0, 1)
    planes.lerp_(tissue[:, None, None], soft).mul_(highest > _BODY)


def _tissue(planes: Tensor, hardest: int, usual: float) -> tuple[Tensor, Tensor]:
    """A slice's tissue in each bin, and its smoothed voxels (y, x) over that, as the median of the bins."""
    smooth = _smooth(planes)
    tissue = smooth.masked_fill(smooth[hardest] < _BODY * usual, torch.nan).flatten(1).nanmedian(dim=1).values
    tissue = tissue.nan_to_num_(usual).clamp_(min=_BODY * usual)
    return tissue, (smooth / tissue[:, None, None]).median(dim=0).values


def _reconstructed(problem: Problem) -> Tensor:
    if problem.orbit.regular:
        return problem.fbp()
    empty = problem.values.new_zeros(len(problem.values), *problem.grid.shape)
    return problem.data.proximal(empty, _POSE_STIFFNESS, _POSE_ITERATIONS)


def _smooth(planes: Tensor) -> Tensor:
    return smoothed(planes.reshape(1, -1, *planes.shape[-2:]), (2, 3)).reshape(planes.shape)


def _widest(planes: Tensor, radius: int) -> Tensor:
    """The largest value within `radius` voxels in the plane."""
    return max_pool2d(planes[None], 2 * radius + 1, stride=1, padding=radius)[0]
