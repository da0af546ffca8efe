"""What the stages of `mars` share: the volumes that they hand on, and all that stays the same."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from polytomo.methods.common.components import Components
from polytomo.methods.mars.settings import Schedule, Settings
from polytomo.methods.problem import Problem


class State:
    """Each volume is (bin, z, y, x) unless it says otherwise, and exists only while a later step needs it."""

    prior: Tensor  # s, (1, z, y, x): the reconstruction of all bins together
    noisy: Tensor  # x + u: the volume that fits the data, plus ADMM's multiplier. The networks take it as their input.
    estimate: Tensor  # z: the best picture so far
    denoised: Tensor  # VSR-Net's output as far as it has got: spectral components, in the focus
    denoised_coarse: Tensor  # the same for one component that is refined at half the resolution
    ensemble_input: Tensor  # the estimate that every member of the self-ensemble starts from
    ensemble_mean: Tensor  # the mean of the members so far
    residual: Tensor  # d: the back-projection of what the estimate leaves of the data
    fitted: Tensor  # x, in the paper's preset
    published_prior: Tensor
    published_refined: Tensor


@dataclass
class Setup:
    """A problem, with VSR-Net and the numbers that it is solved under."""

    problem: Problem
    network: Callable[..., Tensor]
    settings: Settings
    schedule: Schedule
    strength: float = 1.0
    gamma: float = 1.0
    seed: int = 0

    @property
    def nonnegative(self) -> bool:
        """Whether the estimate is kept at or over zero. It is not where the data show that the object is negative."""
        return not self.problem.noise_model.both_signs

    @property
    def aliasing(self) -> float:
        return self.schedule.aliasing(self.settings)

    @cached_property
    def components(self) -> Components:
        return Components(self.problem)

    @cached_property
    def noise(self) -> Tensor:
        """The noise (z, y, x) of a filtered back-projection in the focus. It is the same in each component."""
        return self.problem.data.noise(self.components.scales)[self.problem.focus].clone()
