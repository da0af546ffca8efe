"""The last passes over the data. They put back what the networks erased or shifted, and hardly any noise.

Of all that the data would add to the estimate, three parts are kept:

- what follows the estimate's own edges over a few millimetres, which restores the means of regions;
- in plain, dense things, what is smooth over a few voxels: the networks leave a vial's rim high and its middle low;
- whatever stands clear of the noise, in any bin, such as a small thing with a spectrum that no tissue has.
"""

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.common.data_consistency import guided
from polytomo.methods.mars.denoiser import AIR, half_size
from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.problem import Problem
from polytomo.networks.slices import box
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.resampling import doubled, smoothed

STIFFNESS, PASSES = 0.3, 2
RADIUS, EDGE = 4, 0.035  # in voxels of twice the size, and the least step that counts as an edge, over the usual tissue
SIGMAS, RAMP = 3.3, 1.2  # from where something counts as clear of the noise in five bins, and until it wholly does
SHORTFALL = 1.2  # two passes and the smoothing reach only five sixths of a small thing's contrast
FITS = 2
BODY = 0.3  # of the usual tissue
DENSE, DENSE_RAMP = 1.08, 0.1  # of the median in a slice of the body
PLAIN = 0.025  # the deviation among a voxel's neighbours, over its value; at twice that it does not count at all
MIDDLE_SHORTFALL = 1.4  # smoothing mixes a vial's low middle with its high rim
MEDIAN_OF_NORMAL = 0.6745


def restore(refinement: Refinement, share: float) -> None:
    """Adds `share` of it to the estimate. It overwrites the noisy volume."""
    problem, components = refinement.problem, refinement.components
    estimate = refinement.estimate[:, problem.focus]
    lacking = _lacking(problem, refinement.estimate.clamp_(min=0), refinement.noisy)[:, problem.focus]
    shape = estimate.shape[1:]
    guide = components.of(torch.cat([half_size(one[None]) for one in estimate]))[:1] / components.tissue
    noise, sigmas = half_size(refinement.noise[None]), torch.zeros_like(guide)
    middles = _plain_and_dense(guide).mul_(MIDDLE_SHORTFALL)
    for own, rest in zip(estimate.split(1), lacking.split(1), strict=True):
        coarse = half_size(rest)
        means = torch.zeros_like(coarse)
        for _ in range(FITS):  # one leaves a third of a small region's error
            means += guided(smoothed(coarse - means, (1,)), guide, RADIUS, EDGE**2)
        means += smoothed(smoothed(coarse - means)).mul_(middles)
        means *= (guide / AIR).clamp_(0, 1)  # in air it would be noise alone
        own.add_(fine := doubled(means, shape), alpha=share)
        rest.sub_(fine)
        sigmas = torch.maximum(sigmas, _in_sigmas(smoothed(smoothed(coarse - means)) / noise, guide > BODY))
    least = np.sqrt(SIGMAS**2 + 2 * np.log(max(1, len(estimate) / 5)))  # more bins, more chances
    clear = doubled(smoothed(((sigmas - least) / RAMP).clamp_(0, 1)).mul_(4), shape).clamp_(max=1)
    for own, rest in zip(estimate.split(1), lacking.split(1), strict=True):
        own.addcmul_(smoothed(rest), clear, value=share * SHORTFALL)


def _plain_and_dense(guide: Tensor) -> Tensor:
    """From 0 to 1. In soft tissue and in trabeculae, more noise would cost more than it mends."""
    ratio = guide / _median_within(guide, guide > BODY).nan_to_num_(1)
    deviation = (box(ratio.square(), 1) - box(ratio, 1).square()).clamp_(min=0).sqrt_() / ratio.clamp(min=1)
    return ((ratio - DENSE) / DENSE_RAMP).clamp_(0, 1) * (2 - deviation / PLAIN).clamp_(0, 1)


def _lacking(problem: Problem, estimate: Tensor, out: Tensor) -> Tensor:
    """What the data would add. Rays count by the root of their weight.

    Under the full weight, data that disagree with each other, as hardened ones do, give other means than `fbp`.
    """
    for bins in problem.data.groups():
        values = problem.values[bins]
        data = DataTerm(problem.projector, values, problem.weights[bins].sqrt(), problem.sampling)
        data.proximal(out[bins].copy_(estimate[bins]), STIFFNESS, PASSES)
    return out.sub_(estimate)


def _in_sigmas(x: Tensor, body: Tensor) -> Tensor:
    """Over its usual size in each slice, so that no slice depends on the segment. Air has less noise than the body."""
    sizes = x.abs()
    anywhere = sizes.flatten(2).median(dim=2).values[..., None, None]
    usual = torch.maximum(_median_within(sizes, body).nan_to_num_(), anywhere) / MEDIAN_OF_NORMAL
    return (sizes / usual).nan_to_num_()


def _median_within(x: Tensor, mask: Tensor) -> Tensor:
    """(channel, z, 1, 1), and NaN where a slice of the mask is empty."""
    return torch.where(mask, x, torch.nan).flatten(2).nanmedian(dim=2).values[..., None, None]
