"""Deep iterative refinement: ADMM on ½‖Ax − y‖²_W + R(z) with x = z, where VSR-Net is R's proximal step.

    x ← argmin ½‖A(x + Dz) − y‖²_W + ½‖x − (z − u)‖²_ρ
    z ← max(0, γ·VSR-Net(x + u) + (1 − γ)·(x + u))
    u ← u + x − z

D is the sharpening of `common.aperture`. The network also sees its last z, and it was trained on this loop's own
iterates, so that two or three iterations do. The state holds x + u as `noisy` and z as `estimate`, both as bins.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.common.components import Components
from polytomo.methods.mars.denoiser import STAGE, THIN, Pair, denoise, pairs
from polytomo.methods.mars.settings import Schedule, Settings
from polytomo.methods.problem import Problem
from polytomo.methods.steps import Steps
from polytomo.networks.patches import turn_for
from polytomo.runtime import release_memory
from polytomo.solvers.resampling import smoothed


@dataclass
class Refinement:
    problem: Problem
    network: Callable[..., Tensor]
    settings: Settings
    schedule: Schedule
    strength: float = 1.0
    gamma: float = 1.0
    seed: int = 0

    @property
    def nonnegative(self) -> bool:
        """Whether z is kept at or over zero. It is not where the data show that the object is negative."""
        return not self.problem.noise_model.both_signs

    @cached_property
    def components(self) -> Components:
        return Components(self.problem)

    @cached_property
    def noise(self) -> Tensor:
        """The noise (z, y, x) of a filtered back-projection in the focus. It is the same in each component."""
        return self.problem.data.noise(self.components.scales)[self.problem.focus].clone()

    def run(self, iterations: int, steps: Steps) -> None:
        """Refine the state's `noisy`, which has been fitted to the data, into its `estimate`.

        ADMM would drift after the iterations that were trained. So further ones repeat the last z step under other
        flips and turns, and the estimate is their mean: a geometric self-ensemble.
        """
        state, trained = steps.state, self.settings.iterations if self.strength else iterations
        self.begin(steps.part(0, 0))
        for index in range(iterations):
            part = steps.part(index / iterations, (index + 1) / iterations)
            if 0 < index < trained:
                self.x_step(part.part(0, 0.4))
            if index + 1 == trained < iterations and part.due(STAGE, 0.4):
                state["before"] = state["estimate"].clone()
            if index >= trained and part.due(STAGE):
                state["mean"], state["estimate"] = state["estimate"], state["before"].clone()
            self.z_step(index, part.part(0.4, 1))
            if index >= trained and part.due(STAGE, 1):
                state["estimate"] = state.pop("mean").lerp_(state["estimate"], 1 / (index - trained + 2))

    def begin(self, steps: Steps) -> None:
        """Take the start, smoothed, as the first estimate, unless total variation has given one."""
        if steps.due(STAGE) and "estimate" not in steps.state:
            steps.state["estimate"] = smoothed(steps.state["noisy"])

    def x_step(self, steps: Steps) -> None:
        """Update u and x, a few bins at a time, so that no third volume is needed."""
        data, state = self.problem.data, steps.state
        rho, passes = self.schedule.data_step(self.settings)
        for bins in steps.each(data.groups(), STAGE):
            z = state["estimate"][bins]
            u = state["noisy"][bins].sub_(z).sub_(overshoot(z, self.problem))
            u.add_(data.proximal(z - u, rho, passes, bins=bins))

    def z_step(self, index: int, steps: Steps) -> None:
        """Update z, in the iteration of this `index`."""
        state, focus = steps.state, self.problem.focus
        if not self.strength:
            if steps.due(STAGE):
                state["estimate"].copy_(state["noisy"])
            return
        if steps.due(STAGE):
            release_memory()  # or what the projector left in the heap and what the network needs would add up
            state["denoised"] = torch.empty_like(state["estimate"][:, focus])
        network = partial(self.network, first=index == 0, aliasing=self.schedule.aliasing)
        count, inputs = max(1, len(state["noisy"]) - 1), self.network_inputs(state)
        with torch.no_grad():
            for done in range(count):  # with no name for a pair, it is gone before the next is made
                denoise(network, next(inputs), turn_for(self.seed, index), steps.part(done / count, (done + 1) / count))
        del inputs
        if steps.due(STAGE, 1):
            self._accept(state["estimate"], state["noisy"], state.pop("denoised"))
            release_memory()

    def network_inputs(self, state: dict[str, Tensor]) -> Iterator[Pair]:
        noisy, estimate = (state[name][:, self.problem.focus] for name in ("noisy", "estimate"))
        clear = np.flatnonzero(self.components.snr > self.settings.full_resolution_snr)
        return pairs(
            self.components, noisy, estimate, self.noise * self.strength, fine=int(np.max(clear, initial=1)) + 1
        )

    def _accept(self, z: Tensor, noisy: Tensor, denoised: Tensor) -> None:
        """Overwrite z. Slices outside the focus only complete the rays, so smoothing does for them."""
        focus = self.problem.focus
        for target, part in zip(z[:, focus].split(THIN, dim=1), denoised.split(THIN, dim=1), strict=True):
            target.copy_(self.components.bins(part))
        for rest in (slice(0, focus.start), slice(focus.stop, None)):
            z[:, rest] = smoothed(smoothed(noisy[:, rest]), (2, 3))
        if self.gamma < 1:
            z.lerp_(noisy, 1 - self.gamma)
        if self.nonnegative:
            z.clamp_(min=0)
        z.mul_(self.problem.support())
