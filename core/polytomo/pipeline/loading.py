"""From a task to the problem that a method solves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from polytomo.corrections import Corrections
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.methods.problem import Problem
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling
from polytomo.pipeline.field_of_view import FieldOfView
from polytomo.pipeline.ray_coverage import RayCoverage, Span
from polytomo.projection.projector import Projector
from polytomo.scan import Measurement, Scan
from polytomo.solvers.data_term import DataTerm

EXTERIOR_ITERATIONS = 4  # of data consistency after FBP; only the exterior's projections matter, which settle early


@dataclass(frozen=True)
class Exterior:
    """What lies around a region of interest, on a coarse grid. It is zero within the solved voxels."""

    grid: Grid
    volume: Tensor

    def subtract_from(self, problem: Problem) -> None:
        """Take its projections out of a problem's data, where they would pile up at the region's edge."""
        problem.values.sub_(self.projections(problem))
        problem.truncated = False

    def projections(self, problem: Problem) -> Tensor:
        """Return its line integrals along a problem's rays."""
        return Projector(problem.geometry, self.grid).forward(self.volume)


@dataclass(frozen=True)
class Loader:
    """Reads slabs of `volume` from some `views` of a scan, as a job's preparation decided."""

    scan: Scan
    views: np.ndarray
    corrections: Corrections
    noise_model: NoiseModel
    volume: Grid
    field: FieldOfView
    device: str = "cpu"

    @cached_property
    def geometry(self) -> Geometry:
        return self.corrections.geometry(self.scan)[self.views]

    @cached_property
    def orbit(self) -> Orbit:
        return Orbit.of(self.geometry)

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling.of(self.geometry, self.orbit, self.volume)

    @cached_property
    def coverage(self) -> RayCoverage:
        return RayCoverage(self.geometry, self.orbit, self.volume, self.field.radius_mm)

    def read(self, slab: Span, keep_counts: bool = False) -> Measurement | None:
        """Read the rays that cross a slab into the host's memory. Return None if there are none."""
        rays = self.coverage.rays(slab)
        if not len(rays.views):
            return None
        views, keep_counts = self.views[rays.views], keep_counts or self.noise_model.few_counts
        return self.corrections.read(self.scan, views, rays.first_row, rays.rows, keep_counts)

    def problem(self, focus: Span, slab: Span, measurement: Measurement | None = None) -> Problem | None:
        """Put a slab's rays on the device, reading them unless they are given. Return None if there are none."""
        if (measurement := measurement or self.read(slab)) is None:
            return None
        rays = self.coverage.rays(slab)
        return Problem.of(
            measurement,
            self.geometry[rays.views].window(rays.first_row, rays.rows),
            self.field.grid(self.volume, slab),
            self.noise_model,
            orbit=self.orbit[rays.views],
            sampling=self.sampling,
            within=self.coverage.within(rays, slab),
            radius_mm=self.field.radius_mm,
            truncated=self.field.truncated,
            focus=slice(focus[0] - slab[0], focus[1] - slab[0]),
            first_slice=slab[0],
            device=self.device,
        )

    def remove_exterior(self, problem: Problem) -> Exterior | None:
        """Reconstruct what lies around a region of interest, and subtract it from the data. None if all is solved."""
        field = self.field
        if not field.coarsening:
            return None
        grid = field.outer_grid(self.volume, (problem.first_slice, problem.first_slice + problem.grid.shape[0]))
        sampling = replace(self.sampling, rays=self.sampling.rays * field.coarsening)
        data = DataTerm(Projector(problem.geometry, grid), problem.values, problem.weights, sampling)
        volume = data.proximal(problem.fbp(grid=grid), 1.0, EXTERIOR_ITERATIONS).mul_(problem.support(grid))
        first, last = ((np.array(edge) - field.outer_start) // field.coarsening for edge in (field.start, field.stop))
        volume[..., first[0] : last[0], first[1] : last[1]] = 0
        exterior = Exterior(grid, volume)
        exterior.subtract_from(problem)
        return exterior
