"""The structural prior: the counts of all bins summed, and reconstructed coarse to fine."""

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.problem import Problem
from polytomo.monitor import Monitor
from polytomo.noise.sampling import Sampling
from polytomo.projection.projector import Projector
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.resampling import doubled, smoothed
from polytomo.solvers.sirt import Sirt

COARSE_PASSES, FINE_PASSES = 3, 2
STIFFNESS = 1.0
HALF = (1, 2, 2)


class Summed:
    """The data of the one bin that an integrating detector would have given."""

    def __init__(self, problem: Problem) -> None:
        noise_model, self._problem = problem.noise_model, problem
        passed = torch.zeros_like(problem.values[:1])
        for share, values in zip(noise_model.share.tolist(), problem.values, strict=True):
            passed.add_(values.clamp(-30, 60).neg_().exp_(), alpha=share)
        self.values = problem.values if len(problem.values) == 1 else passed.log_().neg_()
        self.weights = problem.weights.sum(dim=0, keepdim=True)
        # Each bin's attenuation over the sum's, as far as one number can say it.
        self.ratios = problem.per_bin(noise_model.level / np.dot(noise_model.share, noise_model.level))

    def reconstruct(self, monitor: Monitor) -> Tensor:
        """A filtered start, corrected on voxels of twice the width, where passes are cheap, and then on the grid."""
        problem = self._problem
        fine = DataTerm(problem.projector, self.values, self.weights, problem.sampling)
        x = problem.fbp(self.values)
        monitor.progress(0.2, "prior")
        grid, sampling = problem.grid.coarsened(HALF), problem.sampling
        sampling = Sampling(2 * sampling.rays, sampling.directions, sampling.crowding, sampling.width_mm)
        left = self.values - problem.projector.forward(x)
        coarse = DataTerm(Projector(problem.geometry, grid), left, self.weights, sampling)
        passes = COARSE_PASSES if problem.orbit.regular and not len(problem.orbit.gaps) else 4 * COARSE_PASSES
        correction = coarse.proximal(x.new_zeros(1, *grid.shape), STIFFNESS, passes)
        monitor.progress(0.6, "prior")
        x.add_(doubled(correction, problem.grid.shape))
        return fine.proximal(x, STIFFNESS, FINE_PASSES).mul_(problem.support())

    def reconstruct_by_sirt(self, iterations: int, monitor: Monitor) -> Tensor:
        """As in the paper: so many iterations from nothing at half the scale, and as many at the full one."""
        problem, x = self._problem, None
        for level, grid in enumerate((problem.grid.coarsened(HALF), problem.grid)):
            sirt = Sirt(Projector(problem.geometry, grid), self.values, self.weights > 0, problem.support(grid))
            x = self.values.new_zeros(1, *grid.shape) if x is None else doubled(x, grid.shape) * problem.support()
            for iteration in range(iterations):
                monitor.progress((level + iteration / iterations) / 2, "prior")
                sirt.iterate(x)
        assert x is not None
        return x

    def starts(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Each bin's noisy start, and that smoothed.

        It is the prior at the bin's scale, and the back-projection of what sets the bin's own rays apart.
        """
        problem = self._problem
        if len(problem.values) == 1:
            return prior.clone(), smoothed(prior)
        noisy = problem.fbp(torch.addcmul(problem.values, self.ratios, self.values, value=-1)).addcmul_(
            self.ratios, prior
        )
        return noisy, smoothed(noisy)
