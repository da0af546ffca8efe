"""The structural prior, from the counts of all bins together, and each bin's start from it.

Where noise limits the picture, the prior s is a filtered back-projection fitted to the data. Where views limit it, s is

    argmin over s ≥ 0 of  ½‖As − y‖²_W + β·TV(s),

which fills in the missing directions and so takes out the streaks that a denoiser would take for structure.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.mars.settings import Schedule, Settings
from polytomo.methods.problem import Problem
from polytomo.methods.steps import Steps
from polytomo.noise.voxel import isolated_noise
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.penalties import TotalVariation
from polytomo.solvers.primal_dual import PrimalDual, primal_reach, steps_per_voxel
from polytomo.solvers.resampling import smoothed

STAGE = "prior"


class Summed:
    """The one bin that the mean of all bins gives, when each is weighted by its share of the photons."""

    def __init__(self, problem: Problem) -> None:
        self._problem, model = problem, problem.noise_model
        self.level = float(model.share @ model.level)
        self.ratios = problem.per_bin(model.level / self.level)  # each bin's usual attenuation over the sum's
        self.unit = float(np.linalg.norm(model.share * isolated_noise(model.sigma, problem.grid, problem.sampling)))

    def of(self, bins: Tensor) -> Tensor:
        return torch.tensordot(self._problem.per_bin(self._problem.noise_model.share).view(1, -1), bins, dims=1)

    @cached_property
    def data(self) -> DataTerm:
        problem = self._problem
        weights = problem.weights.sum(dim=0, keepdim=True)
        return DataTerm(problem.projector, self.of(problem.values), weights, problem.sampling)

    def tv_solver(self, weight: float, excess: float) -> PrimalDual:
        """Return the solver of the equation above, for s in this bin's `unit`. Stronger streaks get longer steps."""
        problem, root = self._problem, self.data.weights.sqrt()
        penalty = TotalVariation(problem.grid)
        beta = np.array(weight / penalty.norm_squared)
        reach = excess * primal_reach(np.array(self.level / self.unit), problem.sampling.density(problem.grid))
        voxel_steps = steps_per_voxel(self.data.curvature().mul_(self.unit**2), problem.support())
        steps = problem.per_bin(beta), problem.per_bin(reach / beta), voxel_steps
        gains, targets = root * self.unit, root.mul_(self.data.values)
        return PrimalDual(problem.projector, problem.sampling, gains, targets, penalty, *steps)


def start_from_prior(problem: Problem, settings: Settings, schedule: Schedule, steps: Steps) -> None:
    """Leave the prior s, (1, z, y, x), and each bin's start x in the state, as `prior` and `noisy`."""
    summed = Summed(problem)
    if schedule.aliasing:
        _remove_streaks(problem, summed, settings, schedule, steps.part(0, 0.8))
        _start_from_tv(problem, summed, settings, schedule, steps.part(0.8, 1))
    else:
        _start_from_fbp(problem, summed, settings, steps)


def _start_from_fbp(problem: Problem, summed: Summed, settings: Settings, steps: Steps) -> None:
    """x = FBP(y) + r·(s − FBP(y_sum)), which takes a fifth of the work of a data step on every bin."""
    state = steps.state
    for bins in steps.part(0, 0.6).each(problem.data.groups(), STAGE):
        if bins.start == 0:
            state["noisy"] = problem.values.new_empty(len(problem.values), *problem.grid.shape)
        state["noisy"][bins] = problem.fbp(problem.values[bins])
    if steps.due(STAGE, 0.6):
        plain = summed.of(state["noisy"])
        state["noisy"].addcmul_(summed.ratios, plain, value=-1)
        plain = smoothed(plain, (2, 3)).clamp_(min=0)
        state["prior"] = summed.data.proximal(plain, 0, settings.passes).mul_(problem.support())
        state["noisy"].addcmul_(summed.ratios, state["prior"])


def _start_from_tv(problem: Problem, summed: Summed, settings: Settings, schedule: Schedule, steps: Steps) -> None:
    """Fit each bin to its data from the prior. The prior is also the first `estimate`, with each bin's own contrast."""
    state = steps.state
    if steps.due(STAGE):
        state["noisy"] = summed.ratios * state["prior"]
    for bins in steps.each(problem.data.groups(), STAGE):
        problem.data.proximal(state["noisy"][bins], *schedule.data_step(settings), bins=bins)
    if steps.due(STAGE, 1):
        excess = overshoot(state["prior"], problem)
        state["noisy"].addcmul_(summed.ratios, excess, value=-1)
        state["estimate"] = summed.ratios * state["prior"].sub_(excess)
        for x, z in zip(state["noisy"].split(1), state["estimate"].split(1), strict=True):
            z.add_(smoothed(x - z))


def _remove_streaks(problem: Problem, summed: Summed, settings: Settings, schedule: Schedule, steps: Steps) -> None:
    solver, state = None, steps.state
    if steps.due(STAGE):
        state["prior"] = problem.fbp(summed.data.values, "hann").clamp_(min=0)
    for iteration in steps.each(range(settings.tv_iterations), STAGE):
        solver = solver or summed.tv_solver(settings.tv_weight, schedule.excess(settings))
        if iteration == 0:
            state.update(solver.start(state.pop("prior").div_(summed.unit)))
        solver.iterate(state)
    if steps.due(STAGE, 1):
        prior = state["u"].clamp_(min=0).mul_(summed.unit)
        state.clear()
        state["prior"] = prior
