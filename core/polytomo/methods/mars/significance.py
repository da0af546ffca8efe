"""Where a back-projected residual holds more than noise: one test, with one rate of false alarms, for every shape.

The residual's local mean is taken over a point, and over each of the eight boxes that are short or long along each
axis: a small ball, three rods, three plates and a large ball. Each mean is divided by its own standard deviation.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool3d

from polytomo.noise.robust import MAD_TO_SIGMA
from polytomo.solvers.resampling import smoothed

SIGNIFICANT = 4.3  # standard deviations, which noise alone passes in about one test in 60,000


class Significance(NamedTuple):
    """Masks (1, z, y, x), from 0 to 1, of the voxels that lie in something real."""

    thin: Tensor  # a point, a small ball or a rod
    any_shape: Tensor


def significance(residual: Tensor) -> Significance:
    """Test a `residual` (1, z, y, x) of voxels of twice the size, whose noise is even within each slice."""
    axes = [axis for axis in (1, 2, 3) if residual.shape[axis] > 1]
    short = residual
    for axis in axes:
        short = _mean_along(short, axis, 1)
    means = [(0, short)]
    for axis in axes:
        means += [(long_axes + 1, _mean_along(mean, axis, 2)) for long_axes, mean in means]
    thin = _score(residual)
    wide = torch.zeros_like(residual)
    for long_axes, mean in means:
        largest = thin if long_axes <= 1 else wide
        torch.maximum(largest, _score(mean), out=largest)
    return Significance(_passed(thin), _passed(torch.maximum(thin, wide)))


def _mean_along(x: Tensor, axis: int, shift: int) -> Tensor:
    """Smooth with the weights ¼, ½, ¼ on voxels so far apart. A slice wraps round, so its noise stays even."""
    count = x.shape[axis]
    index = torch.arange(count, device=x.device)
    before, after = (
        x.index_select(axis, at.clamp(0, count - 1) if axis == 1 else at % count)
        for at in (index - shift, index + shift)
    )
    return before.lerp_(after, 0.5).lerp_(x, 0.5)


def _score(x: Tensor) -> Tensor:
    """Return |x| in standard deviations. They are measured in each slice, so they are the same in any segment."""
    sizes = x.abs()
    median = sizes.where(sizes > 0, torch.nan).flatten(2).nanmedian(dim=2).values
    return sizes.div_(MAD_TO_SIGMA * median[..., None, None]).nan_to_num_(0)


def _passed(scores: Tensor) -> Tensor:
    """Return a step from 0 to 1 at `SIGNIFICANT`, spread over the test's extent. It is soft, so that segments agree."""
    passed = torch.sigmoid(scores.square() - SIGNIFICANT**2)
    return smoothed(max_pool3d(passed, 3, stride=1, padding=1))
