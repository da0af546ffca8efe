"""Deep iterative refinement: ADMM on ½‖Ax − y‖²_W + R(z) with x = z, where VSR-Net is R's proximal step.

    x ← argmin ½‖A(x + Dz) − y‖²_W + ½‖x − (z − u)‖²_ρ
    z ← max(0, γ·VSR-Net(x + u) + (1 − γ)·(x + u))
    u ← u + x − z

D is the sharpening of `common.aperture`. The network also sees its last z, and it was trained on this loop's own
iterates, so that two or three iterations do. The state holds x + u as `noisy` and z as `estimate`, both as bins.
"""

from dataclasses import dataclass
from functools import partial

import torch

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.mars.denoiser import THIN, Band, Pair, bands, denoised_band, network_inputs, pairs, shape_of
from polytomo.methods.mars.state import Setup, State
from polytomo.methods.steps import Work
from polytomo.networks.patches import turn_for
from polytomo.runtime import release_memory
from polytomo.solvers.resampling import doubled, smoothed


@dataclass
class Refinement:
    setup: Setup
    state: State

    def steps(self, iterations: int) -> Work:
        """Refine the start, whose `noisy` has been fitted to the data.

        ADMM would drift after the iterations that were trained. So further ones repeat the last z step under other
        flips and turns, and the estimate is their mean: a geometric self-ensemble.
        """
        trained = min(iterations, self.setup.settings.iterations) if self.setup.strength else iterations
        for index in range(trained):
            if index > 0:
                yield from self.x_step()
            if index + 1 == trained < iterations:
                yield self._begin_ensemble
            yield from self.z_step(index)
        for index in range(trained, iterations):
            yield self._begin_member
            yield from self.z_step(index)
            yield partial(self._average_members, count=index - trained + 2)

    def x_step(self) -> Work:
        """Update u and x, a few bins at a time, so that no third volume is needed."""
        for bins in self.setup.problem.data.groups():
            yield partial(self._fit_data, bins)

    def z_step(self, index: int) -> Work:
        """Update z, in the iteration of this `index`."""
        if not self.setup.strength:
            yield self._skip_denoising
            return
        yield self._begin_denoising
        for pair in pairs(self.setup):
            for band in bands(shape_of(self.setup, pair)):
                yield partial(self._denoise, index, pair, band)
            if pair.halved:
                yield partial(self._upsample, pair)
        yield self._accept_denoised

    def _fit_data(self, bins: slice) -> None:
        problem = self.setup.problem
        rho, passes = self.setup.schedule.data_step(self.setup.settings)
        z = self.state.estimate[bins]
        u = self.state.noisy[bins].sub_(z).sub_(overshoot(z, problem))
        x = problem.data.proximal(z - u, rho, passes, bins=bins)
        u.add_(x)  # in the place of `noisy`

    def _skip_denoising(self) -> None:
        self.state.estimate.copy_(self.state.noisy)

    def _begin_denoising(self) -> None:
        release_memory()  # or what the projector left in the heap and what the network needs would add up
        self.state.denoised = torch.empty_like(self.state.estimate[:, self.setup.problem.focus])

    def _denoise(self, index: int, pair: Pair, band: Band) -> None:
        setup = self.setup
        state = self.state
        network = partial(setup.network, first=index == 0, aliasing=setup.aliasing)
        inputs = network_inputs(setup, state, pair, band.seen)
        structure, component = denoised_band(network, inputs, band, turn_for(setup.seed, index))
        if pair.component <= 1:
            state.denoised[0, :, band.kept] = structure
        if pair.halved:
            if band.kept.start == 0:
                state.denoised_coarse = component.new_empty(1, *shape_of(setup, pair))
            state.denoised_coarse[0, :, band.kept] = component
        elif pair.component:
            state.denoised[pair.component, :, band.kept] = component

    def _upsample(self, pair: Pair) -> None:
        state = self.state
        state.denoised[pair.component] = doubled(state.denoised_coarse, state.denoised.shape[1:])[0]
        del state.denoised_coarse

    def _accept_denoised(self) -> None:
        """Overwrite z. Slices outside the focus only complete the rays, so smoothing does for them."""
        setup = self.setup
        state = self.state
        focus = setup.problem.focus
        z = state.estimate
        for first in range(0, len(setup.noise), THIN):
            block = slice(first, first + THIN)
            z[:, focus][:, block] = setup.components.bins(state.denoised[:, block])
        del state.denoised
        for rest in (slice(0, focus.start), slice(focus.stop, None)):
            z[:, rest] = smoothed(smoothed(state.noisy[:, rest]), (2, 3))
        if setup.gamma < 1:
            z.lerp_(state.noisy, 1 - setup.gamma)
        if setup.nonnegative:
            z.clamp_(min=0)
        z.mul_(setup.problem.support())
        release_memory()

    def _begin_ensemble(self) -> None:
        self.state.ensemble_input = self.state.estimate.clone()

    def _begin_member(self) -> None:
        self.state.ensemble_mean = self.state.estimate
        self.state.estimate = self.state.ensemble_input.clone()

    def _average_members(self, count: int) -> None:
        self.state.estimate = self.state.ensemble_mean.lerp_(self.state.estimate, 1 / count)
        del self.state.ensemble_mean
