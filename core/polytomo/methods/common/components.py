"""Bins as spectral components: whitened, so that all have the same noise, and ordered by their signal.

The first is the structure that all bins share. None is dropped, since a small vial of a K-edge agent hardly shows in
the variance. But most hold so little that nothing finer than two voxels stands above the noise.
"""

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.problem import Problem
from polytomo.noise.voxel import fbp_noise, voxel_snr


class Components:
    """The change of basis between a problem's bins and its components."""

    def __init__(self, problem: Problem) -> None:
        model = problem.noise_model
        bins = len(problem.values)
        self.scales = problem.per_bin(model.sigma)
        self._to = problem.per_bin(model.basis / model.sigma).view(bins, bins)
        self._from = problem.per_bin(model.basis.T * model.sigma[:, None]).view(bins, bins)
        self.structure_spectrum = self._from[:, 0].view(-1, 1, 1, 1)  # each bin's value in one unit of the structure
        self.tissue = float(np.linalg.norm(model.level / model.sigma))  # the object's usual value in the structure
        self.usual_noise = float(fbp_noise(np.ones(1), problem.grid, problem.sampling)[0])  # the same in each
        self.snr = voxel_snr(model, problem.grid, problem.sampling)

    def of(self, bins: Tensor) -> Tensor:
        return torch.tensordot(self._to, bins, dims=1)

    def structure(self, bins: Tensor) -> Tensor:
        """Return the first component alone."""
        return torch.tensordot(self._to[:1], bins, dims=1)

    def beside_structure(self, bins: Tensor, component: int) -> Tensor:
        """Return the structure and this component. Beside itself, the structure gets an empty one."""
        return torch.tensordot(torch.stack([self._to[0], self._to[component] * bool(component)]), bins, dims=1)

    def bins(self, components: Tensor) -> Tensor:
        return torch.tensordot(self._from, components, dims=1)
