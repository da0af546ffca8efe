"""The steps and counts of Li et al., "Deep Few-view High-resolution Photon-counting Extremity CT at Halved Dose".

Each bin is refined alone, from the prior, by steps along SIRT's gradient. β and μ are in that gradient's units.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from polytomo.geometry import Grid
from polytomo.methods.mars.denoiser import Band, bands, denoised_band
from polytomo.methods.mars.prior import Summed
from polytomo.methods.mars.state import Setup, State
from polytomo.methods.steps import Work
from polytomo.networks.patches import turn_for
from polytomo.projection.projector import Projector
from polytomo.solvers.resampling import doubled, smoothed
from polytomo.solvers.sirt import Sirt

# All are the paper's.
DEFAULTS = {"iterations": 30, "gamma": 0.8, "mix": 0.5}
PRIOR_ITERATIONS = 80
GRADIENT_STEPS = 3
TUNING_ITERATIONS = 30
MU = 0.03
BETA = 0.5


@dataclass
class Paper:
    setup: Setup
    state: State

    def start(self) -> Work:
        """Reconstruct the summed bins by SIRT, from nothing at half the scale and then at the full one."""
        problem = self.setup.problem
        summed = Summed(problem)
        for grid in (problem.grid.coarsened((1, 2, 2)), problem.grid):
            usable = summed.data.weights > 0
            sirt = Sirt(Projector(problem.geometry, grid), summed.data.values, usable, problem.support(grid))
            yield partial(self._begin_prior, grid)
            for _ in range(PRIOR_ITERATIONS):
                yield partial(self._iterate_prior, sirt)
        yield partial(self._scale_prior, summed.ratios)

    def refine(self, iterations: int) -> Work:
        """Iterate the paper's equations 5, 7 and 4. The state holds x as `fitted`, x + u as `noisy` and z."""
        yield self._begin_refinement
        for index in range(iterations):
            yield self._descend
            for energy_bin in range(len(self.setup.problem.values) if self.setup.strength else 0):
                for band in bands(self.setup.noise.shape):
                    yield partial(self._denoise, index, energy_bin, band)
                yield partial(self._accept_denoised, energy_bin)
        yield partial(delattr, self.state, "fitted")

    def mix_with_sirt(self, share: float) -> Work:
        """Mix the tuned estimate with what SIRT makes of it."""
        yield self._begin_mixing
        for _ in range(TUNING_ITERATIONS):
            yield lambda: self._sirt.iterate(self.state.fitted)
        yield lambda: self.state.estimate.lerp_(self.state.fitted, share)

    @cached_property
    def _sirt(self) -> Sirt:
        problem = self.setup.problem
        return Sirt(problem.projector, problem.values, problem.usable, problem.support())

    def _begin_prior(self, grid: Grid) -> None:
        problem = self.setup.problem
        if grid is problem.grid:
            self.state.prior = doubled(self.state.prior, grid.shape) * problem.support()
        else:
            self.state.prior = problem.values.new_zeros(1, *grid.shape)

    def _iterate_prior(self, sirt: Sirt) -> None:
        sirt.iterate(self.state.prior)

    def _scale_prior(self, ratios: Tensor) -> None:
        self.state.noisy = ratios * self.state.prior

    def _begin_refinement(self) -> None:
        self.state.fitted = self.state.noisy.clone()
        self.state.estimate = self.state.noisy.clone()

    def _descend(self) -> None:
        x = self.state.fitted
        z = self.state.estimate
        u = self.state.noisy.sub_(z)
        for _ in range(GRADIENT_STEPS):
            gradient = (x - z).add_(u)
            self._sirt.iterate(x, relaxation=BETA).sub_(gradient, alpha=BETA * MU)
        z.copy_(u.add_(x))

    def _denoise(self, index: int, energy_bin: int, band: Band) -> None:
        setup = self.setup
        z = self.state.estimate[energy_bin, None, setup.problem.focus]
        if band.kept.start == 0:
            self.state.denoised = torch.empty_like(z)
        seen = z[:, :, band.seen]
        alone = torch.cat([seen, torch.zeros_like(seen)])
        noise = setup.noise[None, :, band.seen] * float(setup.problem.noise_model.sigma[energy_bin] * setup.strength)
        network = partial(setup.network, first=True)
        answer = denoised_band(network, [alone, smoothed(alone), noise], band, turn_for(setup.seed, index))
        self.state.denoised[0, :, band.kept] = answer[0]

    def _accept_denoised(self, energy_bin: int) -> None:
        self.state.estimate[energy_bin, None, self.setup.problem.focus].lerp_(self.state.denoised, self.setup.gamma)
        del self.state.denoised

    def _begin_mixing(self) -> None:
        del self.state.noisy
        self.state.fitted = self.state.estimate.clone()
