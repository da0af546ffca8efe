"""The classical yardsticks `tv`, `huber`, `jtv`, `tnv` and `dtv`: weighted least squares with a penalty on edges.

Each bin is solved in units of its own noise, in which a good weight for the penalty is near 1 on any scanner, and in
which the joint penalties give a noisy bin less say than a quiet one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.methods import parameters
from polytomo.methods.iterating import Iteration
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.monitor import Callback, Monitor
from polytomo.solvers import penalties
from polytomo.solvers.primal_dual import PrimalDual

HUBER_DELTA = 0.05  # these three in units of the noise
DTV_EPSILON = 0.05
DTV_ETA = 0.9
_REACH = 0.025


class Rule(NamedTuple):
    """The penalty's weight is `factor` times each of `conditions` to its power. benchmarks/quality fits them."""

    factor: float
    powers: tuple[float, float, float, float]
    joint: bool = False


RULES = {
    "tv": Rule(0.345, (-0.43, 0, -0.63, 0)),
    "huber": Rule(0.125, (-0.59, 0.05, -0.63, 0)),
    "jtv": Rule(0.369, (-0.4, 0, -0.43, 0.37), joint=True),
    "tnv": Rule(0.36, (-0.4, 0, -0.43, 0.37), joint=True),
    "dtv": Rule(0.55, (-0.43, 0, -0.63, 0.2)),
}


@dataclass(frozen=True)
class Channels:
    """Rays (channel, view, row, column), with each channel's usual noise in a ray and attenuation in the object."""

    values: Tensor
    weights: Tensor
    sigma: np.ndarray
    level: np.ndarray

    @classmethod
    def bins(cls, problem: Problem) -> "Channels":
        return cls(problem.values, problem.weights, problem.survey.sigma, problem.survey.level)

    def summed(self, share: np.ndarray) -> "Channels":
        """One channel with the noise of all counts together. A bin's unusable rays count as very noisy ones."""
        values, variance = (torch.zeros_like(self.values[:1]) for _ in range(2))
        for part, bin_values, weights, sigma in zip(share, self.values, self.weights, self.sigma, strict=True):
            values.add_(bin_values, alpha=part)
            variance.add_(weights.clamp(min=1e-2 / sigma**2).reciprocal_(), alpha=part**2)
        weights = variance.reciprocal_().mul_(self.weights.amax(dim=0) > 0)
        return Channels(values, weights, np.linalg.norm(share * self.sigma)[None], (share @ self.level)[None])

    def unit(self, problem: Problem) -> np.ndarray:
        """The noise, in 1/mm, that a voxel would have if all others were known."""
        return self.sigma / (min(problem.grid.voxel_mm[1:]) * np.sqrt(problem.sampling.rays))


def solve(problem: Problem, params: parameters.Tv, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, params.penalty)
    channels = Channels.bins(problem)
    u = _minimise(problem, channels, params, monitor)
    return Solution(u.mul_(problem.per_bin(channels.unit(problem))))


def conditions(problem: Problem, channels: Channels, joint: bool) -> np.ndarray:
    """(channel, 4): the object over the noise, the views over the width, the neighbours' pull, and the bins."""
    contrast = channels.level / channels.unit(problem)
    if joint:
        contrast = np.full_like(contrast, np.sqrt(np.mean(contrast**2)))
    _, height, width = problem.grid.voxel_mm
    density = min(problem.sampling.directions * min(height, width) / problem.sampling.width_mm, 1.5)
    neighbours = max(penalties.TotalVariation(problem.grid).norm_squared, 8) / 8
    return np.stack(np.broadcast_arrays(contrast.clip(0.3, 300) / 10, density, neighbours, len(contrast)), axis=1)


def _minimise(problem: Problem, channels: Channels, params: parameters.Tv, monitor: Monitor) -> Tensor:
    """In units of the noise."""
    rule, unit = RULES[params.penalty], problem.per_bin(channels.unit(problem))
    found = conditions(problem, channels, rule.joint)
    beta = max(params.strength, 1e-6) * rule.factor * np.prod(found**rule.powers, axis=1)
    # The penalty may move a voxel further in a pass where the start has more to mend: strong edges, few views.
    contrast, density, _, bins = found.T
    reach = _REACH * np.sqrt(10 * contrast / density.clip(0.1, 0.5) * (bins if rule.joint else 1))
    penalty, root = _penalty(problem, params.penalty, monitor), channels.weights.sqrt()
    steps = problem.per_bin(beta), problem.per_bin((reach / beta).clip(max=10)), _ease(problem)
    solver = PrimalDual(problem.projector, problem.sampling, root * unit, root.mul_(channels.values), penalty, *steps)

    def start() -> dict[str, Tensor]:
        return solver.start(problem.fbp(channels.values, "hann").div_(unit).clamp_(min=0).mul_(problem.support()))

    loop = Iteration(monitor, unit.device, start)
    for _ in loop.until(params.iterations, params.penalty):
        solver.iterate(loop.state)
    return loop.state["u"].clamp_(min=0)


def _penalty(problem: Problem, name: str, monitor: Monitor) -> penalties.TotalVariation:
    if name == "huber":
        return penalties.Huber(problem.grid, HUBER_DELTA)
    if name == "dtv":
        # The guide is quick to redo, so it takes no checkpoints; it only listens for a cancel.
        summed, listening = Channels.bins(problem).summed(problem.survey.share), Callback(monitor.part(0, 0).progress)
        guide = _minimise(problem, summed, parameters.Huber(), listening)
        return penalties.DirectionalVariation(problem.grid, guide, DTV_ETA, DTV_EPSILON)
    plain = {"tv": penalties.TotalVariation, "jtv": penalties.JointVariation, "tnv": penalties.NuclearVariation}
    return plain[name](problem.grid)


def _ease(problem: Problem) -> Tensor:
    """Voxels behind bone get few photons, and longer steps."""
    firmness = problem.data.curvature().mul_(problem.per_bin(Channels.bins(problem).unit(problem) ** 2))
    return problem.support() / firmness.mean(dim=0, keepdim=True).clamp_(min=0.1)
