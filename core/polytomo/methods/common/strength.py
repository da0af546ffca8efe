"""How strong a classical penalty should be on a scan: a power law in a few measured conditions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.problem import Problem
from polytomo.noise.voxel import isolated_noise
from polytomo.solvers.penalties import TotalVariation

_MOST_RAYS = 2**22  # to estimate the noise from


class Conditions(NamedTuple):
    """Each is (channel,), and near 1 on an ordinary scan."""

    snr: np.ndarray  # the object's attenuation over ten times a voxel's noise
    excess: np.ndarray  # see `excess_variance`
    density: np.ndarray  # the views' directions over the field's width in voxels
    neighbours: np.ndarray  # 1 for a single slice, 1.5 for cubes
    channels: np.ndarray


class Rule(NamedTuple):
    """The weight is `factor` times each of the conditions to its power. `benchmarks.quality.calibrate` fits both."""

    factor: float
    powers: tuple[float, float, float, float, float]
    joint: bool = False

    def weight(self, conditions: Conditions) -> np.ndarray:
        return self.factor * np.prod(np.transpose(conditions) ** self.powers, axis=1)


RULES = {
    "tv": Rule(0.646, (-0.26, -0.58, 0.03, -1.19, 0)),
    "huber": Rule(0.27, (-0.35, -0.58, 0.05, -1.1, 0)),
    "jtv": Rule(0.609, (-0.2, -0.56, 0.04, -1.11, 0.54), joint=True),
    "tnv": Rule(0.61, (-0.2, -0.57, 0.03, -1.35, 0.42), joint=True),
    "dtv": Rule(1.6, (0.05, -0.27, 0.01, -1.0, 0.37)),
}


@dataclass(frozen=True)
class Channels:
    """Rays (channel, view, row, column), with each channel's usual noise in a ray and attenuation in the object."""

    values: Tensor
    weights: Tensor
    sigma: np.ndarray
    level: np.ndarray
    excess: np.ndarray

    @classmethod
    def bins(cls, problem: Problem, excess: np.ndarray) -> "Channels":
        return cls(problem.values, problem.weights, problem.noise_model.sigma, problem.noise_model.level, excess)

    def summed(self, share: np.ndarray) -> "Channels":
        """Return one channel with the noise of all counts together. A bin's unusable rays count as very noisy ones."""
        values, variance = (torch.zeros_like(self.values[:1]) for _ in range(2))
        for part, bin_values, weights, sigma in zip(share, self.values, self.weights, self.sigma, strict=True):
            values.add_(bin_values, alpha=part)
            variance.add_(weights.clamp(min=1e-2 / sigma**2).reciprocal_(), alpha=part**2)
        weights = variance.reciprocal_().mul_(self.weights.amax(dim=0) > 0)
        figures = np.linalg.norm(share * self.sigma), share @ self.level, share @ self.excess
        return Channels(values, weights, *np.array(figures)[:, None])

    def conditions(self, problem: Problem, joint: bool) -> Conditions:
        """Return the conditions, within the range that the rules were fitted on. All channels share them if `joint`."""
        snr = self.level / voxel_noise(problem, self.sigma) / 10
        excess = self.excess
        if joint:
            snr, excess = (np.full_like(v, np.sqrt(np.mean(v**2))) for v in (snr, excess))
        density = problem.sampling.density(problem.grid)
        neighbours = np.clip(TotalVariation(problem.grid).norm_squared / 8, 1, 2)
        found = snr.clip(0.02, 10), excess.clip(1, 30), np.clip(density, 0.05, 1.5), neighbours, len(snr)
        return Conditions(*np.broadcast_arrays(*found))


def voxel_noise(problem: Problem, sigma: np.ndarray) -> np.ndarray:
    """Return the unit in which penalties are weighted: `isolated_noise` on the problem's grid."""
    return isolated_noise(sigma, problem.grid, problem.sampling)


def excess_variance(problem: Problem) -> np.ndarray:
    """Return `NoiseModel.excess_variance` on some of a problem's views."""
    step = 1 + problem.values.numel() // _MOST_RAYS
    values, usable = (part[:, ::step].cpu().numpy() for part in (problem.values, problem.usable))
    return problem.noise_model.excess_variance(values, usable)
