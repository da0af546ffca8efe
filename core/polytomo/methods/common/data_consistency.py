"""Data consistency: keeping regions' means where the data put them, whatever a network has done to the detail."""

import torch
from torch import Tensor

from polytomo.methods.common.mixture import Mixture
from polytomo.methods.problem import Problem
from polytomo.networks.slices import box

RADIUS = 4  # voxels
EDGE = 0.2  # the least step that counts as an edge, over the usual tissue
STIFFNESS = 1.0  # of each data step
PASSES = 2  # enough for the coarse detail that the filter keeps
ITERATIONS = 2  # one leaves a third of a small region's error


def with_measured_means(problem: Problem, x: Tensor, radius: int = RADIUS, edge: float = EDGE) -> Tensor:
    """Add to `x`, in place, the part of a data step that is smooth between its edges."""
    mixture = Mixture(problem)
    guide = mixture.of(x.mul_(problem.support()) * mixture.scales)
    epsilon = 1 + (edge * mixture.snr) ** 2
    for _ in range(ITERATIONS):
        x.add_(guided(problem.data.proximal(x.clone(), STIFFNESS, PASSES).sub_(x), guide, radius, epsilon))
    return x.clamp_(min=0).mul_(problem.support())


def guided(x: Tensor, guide: Tensor, radius: int, epsilon: float) -> Tensor:
    """Return `x` (channel, z, y, x) as a locally linear function of `guide` (1, z, y, x), a slice at a time.

    This is the filter of He, Sun and Tang, "Guided Image Filtering". It keeps each region's mean, and the edges that
    the guide has where its variance is above `epsilon`.
    """
    out = torch.empty_like(x)
    for z, image in enumerate(guide.unbind(1)):
        mean = box(image, radius)
        means = box(x[:, z], radius)
        variance = (box(image * image, radius) - mean * mean).clamp_(min=0)
        slopes = (box(x[:, z] * image, radius) - means * mean) / (variance + epsilon)
        out[:, z] = box(slopes, radius) * image + box(means - slopes * mean, radius)
    return out
