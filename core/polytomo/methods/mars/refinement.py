"""Deep iterative refinement: ADMM on ½‖Ax − y‖²_W + R(z) with x = z, where VSR-Net is R's proximal step.

    x ← argmin ½‖Ax − y‖²_W + ½‖x − (z − u)‖²_μ
    z ← γ·VSR-Net(x + u) + (1 − γ)·(x + u)
    u ← u + x − z

The network sees its last z as well, and it was trained on this loop's own iterates, so that two rounds do.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.components import Components
from polytomo.methods.mars.denoiser import denoise, skipping_air
from polytomo.methods.problem import Problem
from polytomo.networks.patches import turn_for
from polytomo.runtime import release_memory
from polytomo.solvers.resampling import smoothed

STIFFNESS, PASSES = 1.5, 2


def rounds_for(contrast: float) -> int:
    """Where noise limits the picture, two rounds reach it. Where missing views do, each further round adds to it."""
    return int(np.clip(np.round(np.log2(max(contrast, 1e-9)) + 0.5), 2, 4))


@dataclass
class Refinement:
    """`noisy` is x + u and `estimate` is z, both as bins; u is their difference."""

    problem: Problem
    network: Callable[..., Tensor]
    noisy: Tensor
    estimate: Tensor
    strength: float = 1.0
    gamma: float = 1.0
    components: Components = field(init=False)
    noise: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.components = Components(self.problem)
        self.noise = self.problem.data.noise(self.components.scales)[self.problem.focus] * self.strength

    @property
    def fine(self) -> int:
        return max(2, int(np.max(np.flatnonzero(self.components.snr > 1.5), initial=0)) + 1)

    @property
    def trained_rounds(self) -> int:
        return rounds_for(self.components.snr[0])

    def fit_data(self) -> None:
        """In place, and a bin at a time if they are large, so that no third volume is needed."""
        data = self.problem.data
        for bins in data.groups():
            dual = self.noisy[bins].sub_(self.estimate[bins])
            dual.add_(data.proximal(self.estimate[bins] - dual, STIFFNESS, PASSES, bins=bins))

    def network_inputs(self, first: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        focus = self.problem.focus
        return (
            self.components.of(self.noisy[:, focus]),
            self.components.of(self.estimate[:, focus]),
            -self.noise if first else self.noise,
        )

    def round(self, index: int, seed: int, tick: Callable[[float], None] = lambda share: None) -> None:
        """The first finds x fitted to the data already."""
        if index:
            self.fit_data()
        self.denoise(index == 0, turn_for(seed, index), tick)

    def repeat(self, before: Tensor, index: int, seed: int, tick: Callable[[float], None]) -> None:
        """A round past those that were trained, in which ADMM would drift: the last again, from the estimate `before`.

        It takes another flip or turn, and the estimate becomes the mean of all such.
        """
        mean, self.estimate = self.estimate, before.clone()
        self.denoise(False, turn_for(seed, index), tick)
        self.estimate = mean.lerp_(self.estimate, 1 / (index - self.trained_rounds + 2))

    def denoise(self, first: bool, turn: int, tick: Callable[[float], None] = lambda share: None) -> None:
        """Slices outside the focus only complete the rays, so smoothing does for them."""
        focus, count = self.problem.focus, self.noisy.shape[1]
        if self.strength == 0:
            self.estimate.copy_(self.noisy)
            return
        release_memory()  # or what the network leaves in the heap and what the passes leave would add up
        with torch.no_grad():
            network = self.network if first else skipping_air(self.network, self.components.tissue)
            denoised = denoise(network, *self.network_inputs(first), self.fine, turn, tick)
        self.estimate[:, focus] = self.components.bins(denoised)
        del denoised
        release_memory()
        for rest in (slice(0, focus.start), slice(focus.stop, count)):
            self.estimate[:, rest] = smoothed(smoothed(self.noisy[:, rest]), (2, 3))
        if self.gamma < 1:
            self.estimate.lerp_(self.noisy, 1 - self.gamma)
        self.estimate.mul_(self.problem.support())
