"""From the values that fit the rays to those that are published."""

import math

from torch import Tensor

from polytomo.methods.problem import Problem
from polytomo.solvers.resampling import smoothed

SOFTENING, MOST_SOFTENING = 0.11, 0.3  # for each round, and in all
FRINGE = 0.1  # of the usual tissue


def as_voxel_means(x: Tensor, problem: Problem, rounds: int) -> Tensor:
    """In place. The projector interpolates between voxels, so values that fit the rays overshoot at every edge.

    The overshoot grows with each round, up to about 0.4 of a ¼, ½, ¼ smoothing. VSR-Net takes it out of single slices
    itself, since it learned those from finer voxels than it solved.
    """
    if x.shape[1] > 1:
        axes = (1, 2, 3) if problem.geometry.beam == "cone" or problem.orbit.helical else (2, 3)
        for image in x.split(1):
            image.lerp_(smoothed(image, axes), min(SOFTENING * rounds, MOST_SOFTENING))
    return x


def without_negatives(x: Tensor, problem: Problem, restored: bool) -> Tensor:
    """In place. Where the data have `restored` a value far under zero, as in a fringe of phase contrast, it stays."""
    for image, level in zip(x, problem.noise_model.level.tolist(), strict=True):
        image.masked_fill_((image < 0) & (image > -(FRINGE * level if restored else math.inf)), 0)
    return x.mul_(problem.support())
