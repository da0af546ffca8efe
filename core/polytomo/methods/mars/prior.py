"""The structural prior, from the counts of all bins together, and each bin's start from it.

The prior s starts as a filtered back-projection. For as long as that one's error calls for, it is moved towards

    argmin over s ≥ 0 of  ½‖As − y‖²_W + β·TV(s),

which fills in the missing directions. That takes out streaks and a cone's shading, which a denoiser would take for
structure. Where no iteration is called for, the bins' own back-projections are as good a start, and a quicker one.
"""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.mars.state import Setup, State
from polytomo.methods.problem import Problem
from polytomo.methods.steps import Work
from polytomo.noise.voxel import isolated_noise
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.penalties import TotalVariation
from polytomo.solvers.primal_dual import PrimalDual, primal_step, steps_per_voxel
from polytomo.solvers.resampling import smoothed


class Summed:
    """The one bin that the mean of all bins gives, when each is weighted by its share of the photons."""

    def __init__(self, problem: Problem) -> None:
        model = problem.noise_model
        self._problem = problem
        self.level = float(model.share @ model.level)
        self.ratios = problem.per_bin(model.level / self.level)  # each bin's usual attenuation over the sum's
        self.noise = float(np.linalg.norm(model.share * isolated_noise(model.sigma, problem.grid, problem.sampling)))

    def of(self, bins: Tensor) -> Tensor:
        return torch.tensordot(self._problem.per_bin(self._problem.noise_model.share).view(1, -1), bins, dims=1)

    @cached_property
    def data(self) -> DataTerm:
        problem = self._problem
        weights = problem.weights.sum(dim=0, keepdim=True)
        return DataTerm(problem.projector, self.of(problem.values), weights, problem.sampling)


class Start:
    """The first stage. It leaves the `prior`, each bin's fit to its data as `noisy`, and a first `estimate`."""

    def __init__(self, setup: Setup, state: State) -> None:
        self._setup = setup
        self._state = state
        self._problem = setup.problem
        self._summed = Summed(setup.problem)

    def steps(self) -> Work:
        groups = self._problem.data.groups()
        if self._setup.schedule.tv_iterations:
            yield self._begin_tv
            for _ in range(self._setup.schedule.tv_iterations):
                yield self._iterate_tv
            yield self._end_tv
            for bins in groups:
                yield partial(self._fit_bins, bins)
            yield self._estimate_from_prior
        else:
            for bins in groups:
                yield partial(self._back_project, bins)
            yield self._fit_sum
            yield partial(estimate_by_smoothing, self._state)

    def _back_project(self, bins: slice) -> None:
        problem = self._problem
        if bins.start == 0:
            self._state.noisy = problem.values.new_empty(len(problem.values), *problem.grid.shape)
        self._state.noisy[bins] = problem.fbp(problem.values[bins])

    def _fit_sum(self) -> None:
        """Take x = FBP(y) + r·(s − FBP(y_sum)), which is a fifth of the work of a data step on every bin."""
        state = self._state
        summed = self._summed
        plain = summed.of(state.noisy)
        state.noisy.addcmul_(summed.ratios, plain, value=-1)
        plain = smoothed(plain, (2, 3)).clamp_(min=0)
        state.prior = summed.data.proximal(plain, 0, self._setup.settings.passes).mul_(self._problem.support())
        state.noisy.addcmul_(summed.ratios, state.prior)

    @cached_property
    def _tv(self) -> PrimalDual:
        """The solver of the equation above, for s in units of its noise. Stronger streaks get longer steps."""
        problem = self._problem
        summed = self._summed
        settings = self._setup.settings
        penalty = TotalVariation(problem.grid)
        beta = np.array(self._setup.schedule.tv_weight(settings) / penalty.norm_squared)
        step = primal_step(np.array(summed.level / summed.noise), problem.sampling.density(problem.grid))
        step_size = self._setup.schedule.tv_step(settings) * step / beta
        root = summed.data.weights.sqrt()
        return PrimalDual(
            problem.projector,
            problem.sampling,
            gains=root * summed.noise,
            targets=root.mul_(summed.data.values),
            penalty=penalty,
            beta=problem.per_bin(beta),
            step_size=problem.per_bin(step_size),
            voxel_steps=steps_per_voxel(summed.data.curvature().mul_(summed.noise**2), problem.support()),
        )

    def _begin_tv(self) -> None:
        start = self._problem.fbp(self._summed.data.values, "hann").clamp_(min=0)
        vars(self._state).update(self._tv.start(start.div_(self._summed.noise)))

    def _iterate_tv(self) -> None:
        self._tv.iterate(vars(self._state))

    def _end_tv(self) -> None:
        state = self._state
        prior = vars(state)["u"].clamp_(min=0).mul_(self._summed.noise)
        vars(state).clear()
        vars(self).pop("_tv", None)
        state.prior = prior
        state.noisy = self._summed.ratios * prior

    def _fit_bins(self, bins: slice) -> None:
        rho, passes = self._setup.schedule.data_step(self._setup.settings)
        self._problem.data.proximal(self._state.noisy[bins], rho, passes, bins=bins)

    def _estimate_from_prior(self) -> None:
        """Take the prior as the first estimate, with each bin's own contrast."""
        state = self._state
        ratios = self._summed.ratios
        excess = overshoot(state.prior, self._problem)
        state.noisy.addcmul_(ratios, excess, value=-1)
        state.estimate = ratios * state.prior.sub_(excess)
        for x, z in zip(state.noisy.split(1), state.estimate.split(1), strict=True):
            z.add_(smoothed(x - z))


def start_without_prior(problem: Problem, state: State) -> None:
    state.noisy = problem.fbp()
    estimate_by_smoothing(state)


def estimate_by_smoothing(state: State) -> None:
    state.estimate = smoothed(state.noisy)
