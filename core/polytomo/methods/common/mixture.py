"""The one image that holds what all bins share: their mean, each at the same scale and weighted by its precision."""

from functools import cached_property

import numpy as np
from torch import Tensor

from polytomo.methods.common.penalised import minimise
from polytomo.methods.common.strength import RULES, Channels, voxel_noise
from polytomo.methods.problem import Problem
from polytomo.monitor import Callback, Monitor

START_ITERATIONS = 24  # fewer than `huber` takes, since it is only a start


class Mixture:
    """Its unit is its own noise in a voxel. `scales` take each bin to that unit, and `gamma` are the weights."""

    def __init__(self, problem: Problem, excess: np.ndarray | None = None) -> None:
        """`excess` is as `excess_variance` finds it, and only the Huber penalty needs it."""
        self._problem = problem
        level = problem.noise_model.level
        self._excess = np.ones(len(level)) if excess is None else excess
        snrs = level / voxel_noise(problem, problem.noise_model.sigma)
        self.snr = float(np.linalg.norm(snrs))  # the usual tissue's value
        self._gamma = (snrs / self.snr) ** 2
        self.gamma = problem.per_bin(self._gamma)
        self.scales = problem.per_bin(self.snr / level)

    @cached_property
    def huber_weight(self) -> float:
        return float(RULES["huber"].weight(self._channel().conditions(self._problem, joint=False)).item())

    def of(self, scaled: Tensor) -> Tensor:
        """Return the mixture (1, z, y, x) of bins that have been scaled."""
        return (self.gamma.view(1, -1) @ scaled.flatten(1)).view(1, *scaled.shape[1:])

    def reconstruct(self, strength: float, monitor: Monitor) -> Tensor:
        """Reconstruct the mixture as `huber` would. That is quick to redo, so it takes no checkpoints."""
        return minimise(self._problem, self._channel(), "huber", START_ITERATIONS, strength, Callback(monitor.progress))

    def _channel(self) -> Channels:
        share = self._gamma / self._problem.noise_model.level
        return Channels.bins(self._problem, self._excess).summed(share / share.sum())
