"""What a method is given to solve. It knows nothing of the segments around it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.methods.solution import Image, Solution
from polytomo.noise.low_counts import remove_log_bias
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling
from polytomo.noise.weights import ray_weights
from polytomo.projection.projector import Projector
from polytomo.scan import Measurement
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.fbp import Window, fbp
from polytomo.solvers.gaps import fill_gaps

__all__ = ["Image", "Problem", "Shared", "Solution"]

Shared = Mapping[str, np.ndarray]  # what a method's `prepare` found for all tasks


@dataclass(eq=False)
class Problem:
    """A slab, and the rays that cross it. Tensors of rays are (bin, view, row, column)."""

    geometry: Geometry
    orbit: Orbit
    grid: Grid
    values: Tensor  # line integrals; where there were none, interpolated
    usable: Tensor  # whether a ray was measured, and stays within the slab
    noise_model: NoiseModel
    sampling: Sampling
    radius_mm: float  # about the orbit's axis: there is nothing beyond
    truncated: bool  # whether the object is wider than the detector sees
    focus: slice  # the slices that are wanted and their halo; the rest only completes the rays
    first_slice: int  # the index of slice 0 in the whole job: anchor to it whatever is done in blocks
    open_beam: np.ndarray | None

    @classmethod
    def of(
        cls,
        measurement: Measurement,
        geometry: Geometry,
        grid: Grid,
        noise_model: NoiseModel | None = None,
        *,
        orbit: Orbit | None = None,
        sampling: Sampling | None = None,
        within: np.ndarray | None = None,
        radius_mm: float | None = None,
        truncated: bool = False,
        focus: slice | None = None,
        first_slice: int = 0,
        device: str = "cpu",
    ) -> "Problem":
        """The defaults suit a whole scan whose object lies within `grid`. It takes over the measurement's arrays.

        `within`, (view, row), marks the rows that stay in the slab.
        """
        orbit, noise_model = orbit or Orbit.of(geometry), noise_model or NoiseModel.of(measurement, geometry, grid)
        if noise_model.few_counts and measurement.whole and measurement.counts is not None:
            remove_log_bias(measurement.values, measurement.counts, measurement.valid)
        values, usable = torch.from_numpy(measurement.values).to(device), torch.from_numpy(measurement.valid).to(device)
        fill_gaps(values, usable, orbit.order)
        if within is not None and not within.all():
            usable = usable & torch.from_numpy(within[..., None]).to(device)
        return cls(
            geometry,
            orbit,
            grid,
            values,
            usable,
            noise_model,
            sampling or Sampling.of(geometry, orbit, grid),
            radius_mm or orbit.radius_mm + geometry.pixel_at_axis_mm[1] / 2,
            truncated,
            focus or slice(0, grid.shape[0]),
            first_slice,
            measurement.open_beam,
        )

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.grid)

    @cached_property
    def weights(self) -> Tensor:
        """Each ray's inverse variance; zero where it is not usable."""
        return self.weights_of(slice(None))

    def weights_of(self, views: np.ndarray | slice) -> Tensor:
        if "weights" in vars(self):
            return self.weights[:, views]
        open_beam = (
            self.open_beam if self.open_beam is None or self.open_beam.shape[1] == 1 else self.open_beam[:, views]
        )
        return ray_weights(self.noise_model, self.values[:, views], open_beam).mul_(self.usable[:, views])

    @cached_property
    def data(self) -> DataTerm:
        return DataTerm(self.projector, self.values, self.weights, self.sampling)

    def support(self, grid: Grid | None = None) -> Tensor:
        """Return the mask (y, x) of the voxels that may hold anything."""
        grid = grid or self.grid
        distance = np.hypot(grid.coordinates(1)[:, None] - self.orbit.axis[1], grid.coordinates(2) - self.orbit.axis[0])
        return torch.from_numpy(distance <= self.radius_mm).to(self.values.device)

    def per_bin(self, values: np.ndarray) -> Tensor:
        """Return one value per bin as a tensor (bin, 1, 1, 1) on the data's device."""
        return torch.tensor(values, dtype=torch.float32).reshape(-1, 1, 1, 1).to(self.values.device)

    def fbp(
        self,
        values: Tensor | None = None,
        window: Window = "ramp",
        cutoff: float = 1.0,
        grid: Grid | None = None,
        hold: bool = True,
    ) -> Tensor:
        """Return the filtered back-projection of the data, or of other `values`. It is zero if there is no orbit."""
        values, grid = self.values if values is None else values, grid or self.grid
        if not self.orbit.regular:
            return values.new_zeros(len(values), *grid.shape)
        settings = {"orbit": self.orbit, "radius_mm": self.radius_mm, "truncated": self.truncated, "hold": hold}
        return fbp(values, self.geometry, grid, window=window, cutoff=cutoff, **settings)  # type: ignore[arg-type]
