"""The classical yardsticks `tv`, `huber`, `jtv`, `tnv` and `dtv`: weighted least squares with a penalty on edges.

Each bin is solved in units of its own noise, in which a good weight for the penalty is near 1 on any scanner, and in
which the joint penalties give a noisy bin less say than a quiet one.
"""

import numpy as np
from torch import Tensor

from polytomo.methods import parameters
from polytomo.methods.iterating import Iteration
from polytomo.methods.preparation import Overview, Preparation
from polytomo.methods.problem import Problem, Shared, Solution
from polytomo.methods.strength import RULES, Channels, excess_variance, voxel_noise
from polytomo.monitor import Callback, Monitor
from polytomo.solvers import penalties
from polytomo.solvers.primal_dual import PrimalDual

HUBER_DELTA = 0.05  # these three in units of the noise
DTV_EPSILON = 0.05
DTV_ETA = 0.9
_REACH = 0.025


def prepare(overview: Overview, params: parameters.Tv, monitor: Monitor) -> Preparation:
    return Preparation(params, {"excess": excess_variance(overview.sample(0.5, 1))})


def solve(problem: Problem, params: parameters.Tv, shared: Shared, monitor: Monitor) -> Solution:
    monitor.progress(0, params.penalty)
    channels = Channels.bins(problem, shared["excess"])
    u = minimise(problem, channels, params, monitor)
    return Solution(u.mul_(problem.per_bin(voxel_noise(problem, channels.sigma))))


def minimise(problem: Problem, channels: Channels, params: parameters.Tv, monitor: Monitor) -> Tensor:
    """In units of the noise."""
    rule, unit = RULES[params.penalty], problem.per_bin(voxel_noise(problem, channels.sigma))
    found = channels.conditions(problem, rule.joint)
    beta = max(params.strength, 1e-6) * rule.weight(found)
    # The penalty may move a voxel further in a pass where the start has more to mend: strong edges, few views.
    reach = _REACH * np.sqrt(10 * found.contrast / found.density.clip(0.1, 0.5) * (found.channels if rule.joint else 1))
    penalty, root = _penalty(problem, channels, params.penalty, monitor), channels.weights.sqrt()
    steps = problem.per_bin(beta), problem.per_bin((reach / beta).clip(max=10)), _ease(problem)
    solver = PrimalDual(problem.projector, problem.sampling, root * unit, root.mul_(channels.values), penalty, *steps)

    def start() -> dict[str, Tensor]:
        return solver.start(problem.fbp(channels.values, "hann").div_(unit).clamp_(min=0).mul_(problem.support()))

    loop = Iteration(monitor, unit.device, start)
    for _ in loop.until(params.iterations, params.penalty):
        solver.iterate(loop.state)
    return loop.state["u"].clamp_(min=0)


def _penalty(problem: Problem, channels: Channels, name: str, monitor: Monitor) -> penalties.TotalVariation:
    if name == "huber":
        return penalties.Huber(problem.grid, HUBER_DELTA)
    if name == "dtv":
        # The guide is quick to redo, so it takes no checkpoints; it only listens for a cancel.
        summed, listening = channels.summed(problem.noise_model.share), Callback(monitor.part(0, 0).progress)
        guide = minimise(problem, summed, parameters.Huber(), listening)
        return penalties.DirectionalVariation(problem.grid, guide, DTV_ETA, DTV_EPSILON)
    plain = {"tv": penalties.TotalVariation, "jtv": penalties.JointVariation, "tnv": penalties.NuclearVariation}
    return plain[name](problem.grid)


def _ease(problem: Problem) -> Tensor:
    """Voxels behind bone get few photons, and longer steps."""
    unit = voxel_noise(problem, problem.noise_model.sigma)
    firmness = problem.data.curvature().mul_(problem.per_bin(unit**2))
    return problem.support() / firmness.mean(dim=0, keepdim=True).clamp_(min=0.1)
