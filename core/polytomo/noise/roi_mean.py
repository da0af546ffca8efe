"""How precisely a scan's own noise lets a region's mean be measured.

A denoiser can make a mean less noisy only by borrowing from like tissue around it. Its picture is smooth, but a vial's
mean still wanders as in a back-projection. So the figure comes from the data, never from the result.
"""

import numpy as np

from polytomo.geometry import Grid
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling

RADIUS = 5  # voxels in the plane

# A ramp filter's noise power grows with frequency. So over a disc of radius r the variance of the mean is
# _DISC / r³ · a ray's variance · the rays' spacing / the views: the integral of J₁² up to the voxels' limit, over π.
_DISC = 0.25


def mean_noise(noise_model: NoiseModel, sampling: Sampling, grid: Grid) -> np.ndarray:
    """(bin,): the standard deviation, in 1/mm, of the mean over a ball, as far as the volume's slices hold it."""
    voxel, ball = min(grid.voxel_mm[1:]), RADIUS * min(grid.voxel_mm[1:])
    heights = (np.arange(grid.shape[0]) - grid.shape[0] // 2) * grid.voxel_mm[0]
    radii = np.sqrt(np.maximum(ball**2 - heights**2, 0))
    over_discs = radii.sum() / np.square(radii).sum() ** 2  # each disc counts by its area
    variance = np.maximum(noise_model.sigma**2 - noise_model.floor, 0) * voxel / sampling.rays
    return np.sqrt(_DISC * variance * over_discs)
