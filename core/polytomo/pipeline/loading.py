"""From a task to the problem that a method solves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polytomo.corrections import Corrections
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.methods.problem import Problem
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling
from polytomo.pipeline.field_of_view import Domain
from polytomo.pipeline.ray_coverage import Reach, Span
from polytomo.projection.projector import Projector
from polytomo.scan import Scan
from polytomo.solvers.data_term import DataTerm

OUTSIDE_PASSES = 4


@dataclass(frozen=True)
class Loader:
    scan: Scan
    views: np.ndarray
    corrections: Corrections
    noise_model: NoiseModel
    grid: Grid
    domain: Domain
    device: str = "cpu"

    @cached_property
    def geometry(self) -> Geometry:
        return self.corrections.geometry(self.scan)[self.views]

    @cached_property
    def orbit(self) -> Orbit:
        return Orbit.of(self.geometry)

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling.of(self.geometry, self.orbit, self.grid)

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.geometry, self.orbit, self.grid, self.domain.radius_mm)

    def problem(self, focus: Span, slab: Span) -> Problem | None:
        """None if no ray crosses the slab."""
        rays = self.reach.rays(slab)
        if not len(rays.views):
            return None
        return Problem.of(
            self.corrections.read(self.scan, self.views[rays.views], rays.first_row, rays.rows),
            self.geometry[rays.views].window(rays.first_row, rays.rows),
            self.domain.grid(self.grid, slab),
            self.noise_model,
            orbit=self.orbit[rays.views],
            sampling=self.sampling,
            within=self.reach.within(rays, slab),
            radius_mm=self.domain.radius_mm,
            truncated=self.domain.truncated,
            focus=slice(focus[0] - slab[0], focus[1] - slab[0]),
            first_slice=slab[0],
            device=self.device,
        )

    def remove_outside(self, problem: Problem) -> None:
        """In a zoom, takes from the data what lies beside the solved voxels, where it would otherwise pile up."""
        domain = self.domain
        if not domain.zoom:
            return
        grid = domain.outer_grid(self.grid, (problem.first_slice, problem.first_slice + problem.grid.shape[0]))
        projector = Projector(problem.geometry, grid)
        sampling = replace(self.sampling, rays=self.sampling.rays * domain.zoom)
        data = DataTerm(projector, problem.values, problem.weights, sampling)
        outside = data.proximal(problem.fbp(grid=grid), 1.0, OUTSIDE_PASSES).mul_(problem.support(grid))
        first, last = ((np.array(edge) - domain.outer_start) // domain.zoom for edge in (domain.start, domain.stop))
        outside[..., first[0] : last[0], first[1] : last[1]] = 0
        problem.values.sub_(projector.forward(outside))
        problem.truncated = False
