"""What lies around a region of interest. Its projections would pile up at the region's edge, so they are taken out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from polytomo.geometry import Grid
from polytomo.geometry.field_of_view import FieldOfView
from polytomo.projection.projector import Projector
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.problem import Problem

_ITERATIONS = 4  # of data consistency after FBP; only the exterior's projections matter, which settle early


@dataclass(frozen=True)
class Exterior:
    """The exterior on a coarse grid. It is zero within the solved voxels."""

    grid: Grid
    volume: Tensor

    @classmethod
    def of(cls, problem: Problem, field: FieldOfView, volume: Grid) -> Self | None:
        """Reconstruct what lies around the problem's voxels. Return None if they hold the whole object."""
        if not field.coarsening:
            return None
        grid = field.outer_grid(volume, (problem.first_slice, problem.first_slice + problem.grid.shape[0]))
        sampling = replace(problem.sampling, rays=problem.sampling.rays * field.coarsening)
        data = DataTerm(Projector(problem.geometry, grid), problem.values, problem.weights, sampling)
        image = data.proximal(problem.fbp(grid=grid), 1.0, _ITERATIONS).mul_(problem.support(grid))
        first, last = ((np.array(edge) - field.outer_start) // field.coarsening for edge in (field.start, field.stop))
        image[..., first[0] : last[0], first[1] : last[1]] = 0
        return cls(grid, image)

    def projections(self, problem: Problem) -> Tensor:
        """Return its line integrals along a problem's rays."""
        return Projector(problem.geometry, self.grid).forward(self.volume)

    def removed_from(self, problem: Problem) -> Problem:
        """Return the problem of the region alone."""
        return problem.with_values(
            self.projections(problem).neg_().add_(problem.values), truncated=False, exterior=self
        )
