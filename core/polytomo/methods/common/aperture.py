"""The blur by which the projector's model of a voxel differs from a measurement.

A result holds each voxel's mean. The projector interpolates linearly between those means, so its rays are blurrier
than the detector's, which only average over a pixel. Values that fit the rays therefore overshoot at every edge. The
model y = A(x + Dx) takes that out, where D sharpens by the difference of the two blurs.
"""

from torch import Tensor

from polytomo.methods.problem import Problem
from polytomo.solvers.resampling import smoothed

# Variances of a blur, in voxels². A box has 1/12, and so has a voxel's mean. Linear interpolation has 1/6 along its
# axis, and 3/4 of that across the rays, which meet the axis at up to 45°.
BOX = 1 / 12
INTERPOLATION = 1 / 8
SMOOTHING = 1 / 2


def overshoot(x: Tensor, problem: Problem) -> Tensor:
    """Return Dx, for voxel means x of (channel, z, y, x)."""
    height, width = problem.geometry.pixel_at_axis_mm
    voxel = problem.grid.voxel_mm
    result = smoothed(x, (2, 3)).sub_(x).mul_(-_excess(width / min(voxel[1:])))
    if problem.geometry.beam == "cone" or problem.orbit.helical:  # other rays stay within their slices
        result.sub_(smoothed(x, (1,)).sub_(x), alpha=_excess(height / voxel[0]))
    return result


def _excess(pixel: float) -> float:
    """Return how much more the projector blurs than a pixel of so many voxels does, as a share of `smoothed`."""
    return max(0.0, BOX + INTERPOLATION - BOX * pixel**2) / SMOOTHING
