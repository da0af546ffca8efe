"""Bins as spectral components: whitened, so that all have the same noise, and ordered by their signal.

The first is the structure that all bins share. None is dropped, since a small vial of a K-edge agent hardly shows in
the variance. But most hold so little that nothing finer than two voxels stands above the noise.
"""

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Grid
from polytomo.methods.problem import Problem
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling

FINE_CONTRAST = 1.5  # a voxel's signal over its noise, from which a component is refined at full resolution


class Components:
    def __init__(self, problem: Problem) -> None:
        noise_model = problem.noise_model
        self.scales = problem.per_bin(noise_model.sigma).flatten()
        self._to = problem.per_bin(noise_model.basis / noise_model.sigma).view(len(noise_model.sigma), -1)
        self._from = problem.per_bin(noise_model.basis.T * noise_model.sigma[:, None]).view(len(noise_model.sigma), -1)
        self.tissue = float(
            np.linalg.norm(noise_model.level / noise_model.sigma)
        )  # its usual value in the first component
        self.contrast = voxel_contrast(noise_model, problem.grid, problem.sampling)
        self.fine = max(2, int(np.max(np.flatnonzero(self.contrast > FINE_CONTRAST), initial=0)) + 1)

    def of(self, bins: Tensor) -> Tensor:
        return torch.tensordot(self._to, bins, dims=1)

    def bins(self, components: Tensor) -> Tensor:
        return torch.tensordot(self._from, components, dims=1)


def voxel_contrast(noise_model: NoiseModel, grid: Grid, sampling: Sampling) -> np.ndarray:
    """(component,): about how far its signal stands above the noise in one voxel of a filtered back-projection."""
    voxel = min(grid.voxel_mm[1:])
    tissue = np.linalg.norm(noise_model.level / noise_model.sigma) * voxel * np.sqrt(sampling.rays / 0.37)
    above_noise = np.sqrt(
        np.maximum(noise_model.contrast**2 - 1, 0)
    )  # the noise model's smoothed noise reaches about 1
    return np.r_[tissue, (tissue * 3 * above_noise / max(noise_model.contrast[0], 1e-9))[1:]]
