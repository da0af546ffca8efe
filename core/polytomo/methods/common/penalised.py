"""Weighted least squares with a classical penalty on edges, at the strength that the scan calls for.

Each bin is solved in units of its own noise, in which a good weight for the penalty is near 1 on any scanner, and in
which the joint penalties give a noisy bin less say than a quiet one.
"""

from torch import Tensor

from polytomo.methods.common.strength import RULES, Channels, voxel_noise
from polytomo.methods.iterating import Iteration
from polytomo.methods.problem import Problem
from polytomo.monitor import Callback, Monitor
from polytomo.solvers import penalties
from polytomo.solvers.primal_dual import PrimalDual, primal_step, steps_per_voxel

HUBER_DELTA = 0.05  # in units of the noise: differences under it count quadratically
DTV_EPSILON = 0.05  # in units of the noise: the guide's gradients under it are no edges
DTV_ETA = 0.9  # under 1, so that the guide's edges are cheap but not free
GUIDE_ITERATIONS = 40


def minimise(
    problem: Problem, channels: Channels, name: str, iterations: int, strength: float, monitor: Monitor
) -> Tensor:
    """Return the minimiser under the penalty of this `name`, in units of each channel's noise."""
    rule = RULES[name]
    unit = problem.per_bin(voxel_noise(problem, channels.sigma))
    found = channels.conditions(problem, rule.joint)
    beta = max(strength, 1e-6) * rule.weight(found)
    step = primal_step(10 * found.snr * (found.channels if rule.joint else 1), found.density)
    penalty = _penalty(problem, channels, name, monitor)
    root = channels.weights.sqrt()
    steps = problem.per_bin(beta), problem.per_bin((step / beta).clip(max=10)), _voxel_steps(problem)
    solver = PrimalDual(problem.projector, problem.sampling, root * unit, root.mul_(channels.values), penalty, *steps)

    def start() -> dict[str, Tensor]:
        return solver.start(problem.fbp(channels.values, "hann").div_(unit).clamp_(min=0).mul_(problem.support()))

    loop = Iteration(monitor, unit.device, start)
    for _ in loop.until(iterations, name):
        solver.iterate(loop.state)
    return loop.state["u"].clamp_(min=0)


def _penalty(problem: Problem, channels: Channels, name: str, monitor: Monitor) -> penalties.TotalVariation:
    if name == "huber":
        return penalties.Huber(problem.grid, HUBER_DELTA)
    if name == "dtv":
        # The guide is quick to redo, so it takes no checkpoints; it only listens for a cancel.
        summed = channels.summed(problem.noise_model.share)
        listening = Callback(monitor.part(0, 0).progress)
        guide = minimise(problem, summed, "huber", GUIDE_ITERATIONS, 1, listening)
        return penalties.DirectionalVariation(problem.grid, guide, DTV_ETA, DTV_EPSILON)
    plain = {"tv": penalties.TotalVariation, "jtv": penalties.JointVariation, "tnv": penalties.NuclearVariation}
    return plain[name](problem.grid)


def _voxel_steps(problem: Problem) -> Tensor:
    unit = voxel_noise(problem, problem.noise_model.sigma)
    return steps_per_voxel(problem.data.curvature().mul_(problem.per_bin(unit**2)), problem.support())
