"""From a task to the problem that a method solves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polytomo.corrections import Corrections
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.geometry.field_of_view import FieldOfView
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling
from polytomo.physics import Energies
from polytomo.projection.ray_coverage import RayCoverage, Span
from polytomo.scan import Measurement, Scan
from polytomo.solvers.exterior import Exterior
from polytomo.solvers.problem import Problem


@dataclass(frozen=True)
class Loader:
    """Reads slabs of `volume` from some `views` of a scan, as a job's preparation decided."""

    scan: Scan
    views: np.ndarray
    corrections: Corrections
    noise_model: NoiseModel
    energies: Energies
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
        keep_counts = keep_counts or self.noise_model.few_counts
        return self.corrections.read(self.scan, self.views[rays.views], rays.first_row, rays.rows, keep_counts)

    def problem(
        self, focus: Span, slab: Span, measurement: Measurement | None = None, keep_counts: bool = False
    ) -> Problem | None:
        """Put a slab's rays on the device, reading them unless they are given. Return None if there are none.

        Counts that are not kept are read again if a method asks for them.
        """
        if (measurement := measurement or self.read(slab, keep_counts)) is None:
            return None

        def read_counts() -> np.ndarray | None:
            again = self.read(slab, keep_counts=True)
            return None if again is None else again.counts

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
            energies=self.energies,
            read_counts=None if keep_counts else read_counts,
        )

    def without_exterior(self, problem: Problem) -> Problem:
        """Return the problem without whatever lies around a region of interest."""
        exterior = Exterior.of(problem, self.field, self.volume)
        return problem if exterior is None else exterior.removed_from(problem)
