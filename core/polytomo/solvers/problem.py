"""What a method is given to solve. It knows nothing of the segments around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.noise.low_counts import remove_log_bias
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling
from polytomo.noise.weights import ray_weights
from polytomo.physics import Energies
from polytomo.physics.forward import ForwardModel, SpectrumChange
from polytomo.projection.projector import Projector
from polytomo.scan import Measurement
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.fbp import Window, fbp
from polytomo.solvers.gaps import fill_gaps
from polytomo.solvers.poisson import PoissonTerm

if TYPE_CHECKING:
    from polytomo.solvers.exterior import Exterior


_PENALTY = 0.1  # of the least-squares image that stands in where FBP cannot
_PASSES = 12


@dataclass(eq=False)
class Problem:
    """A slab, and the rays that cross it. Tensors of rays are (bin, view, row, column), and nothing overwrites them."""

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
    open_beam: np.ndarray | None  # the corrected flat, if the signal is counts
    energies: Energies = field(default_factory=Energies)
    read_counts: Callable[[], np.ndarray | None] = lambda: None
    additive: Tensor | None = None  # the counts that no ray explains, such as scatter
    spectrum_changes: Sequence[SpectrumChange] = ()  # how the spectrum varies by pixel and by view
    exterior: "Exterior | None" = None  # what the counts have crossed, but `values` no longer hold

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
        energies: Energies | None = None,
        read_counts: Callable[[], np.ndarray | None] | None = None,
    ) -> "Problem":
        """The defaults suit a whole scan whose object lies within `grid`. It takes over the measurement's arrays.

        `within`, (view, row), marks the rows that stay in the slab. With `read_counts`, counts are read when they are
        first asked for, and the measurement's own are not held.
        """
        orbit = orbit or Orbit.of(geometry)
        noise_model = noise_model or NoiseModel.of(measurement, geometry, grid)
        counts = None if read_counts else measurement.counts
        if noise_model.few_counts and measurement.whole and measurement.counts is not None:
            remove_log_bias(measurement.values, measurement.counts, measurement.valid)
        values = torch.from_numpy(measurement.values).to(device)
        usable = torch.from_numpy(measurement.valid).to(device)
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
            energies or Energies(),
            read_counts or (lambda: counts),
        )

    def with_values(self, values: Tensor, **changes: Any) -> "Problem":
        """Return the problem of other line integrals on the same rays. Weights that are known stay as they are."""
        other = replace(self, values=values, **changes)
        vars(other).update({name: vars(self)[name] for name in ("projector", "weights") if name in vars(self)})
        return other

    @cached_property
    def counts(self) -> Tensor | None:
        """The corrected counts, which are 0 where a ray was not measured. None unless the signal is counts."""
        counts = self.read_counts()
        return None if counts is None else torch.from_numpy(counts).to(self.values.device)

    def forward_model(self, materials: Sequence[str], bins: Sequence[int] | None = None) -> ForwardModel:
        """Return the model of the counts behind these materials, in all bins or in some."""
        if self.open_beam is None:
            raise InputError("A model of the counts needs a scan whose signal is counts.")
        chosen = slice(None) if bins is None else list(bins)
        return ForwardModel.of(
            self.energies if bins is None else self.energies.select(bins),
            materials,
            torch.from_numpy(self.open_beam[chosen]).to(self.values.device),
            None if self.additive is None else self.additive[chosen],
            [SpectrumChange(spectra[chosen], weights) for spectra, weights in self.spectrum_changes],
        )

    def poisson(self, materials: Sequence[str], bins: Sequence[int] | None = None) -> PoissonTerm:
        """Return the Poisson data term of these materials' maps, in all bins or in some."""
        model = self.forward_model(materials, bins)
        chosen = slice(None) if bins is None else list(bins)
        assert self.counts is not None
        outside: Tensor | float = 0.0
        if self.exterior is not None:
            unmixing = self.unmixing(model.spectral.mean_attenuation, chosen)
            outside = torch.tensordot(unmixing, self.exterior.projections(self)[chosen], dims=1)
        return PoissonTerm(self.projector, model, self.counts[chosen], self.usable[chosen], outside)

    def unmixing(self, matrix: np.ndarray, bins: slice | list[int]) -> Tensor:
        """Return the weighted inverse (material, bin) of the materials' attenuation (bin, material) in these bins."""
        sigma = self.noise_model.sigma[bins]
        return self.values.new_tensor(np.linalg.pinv(matrix / sigma[:, None]) / sigma)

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
        """The least-squares data term of the bins."""
        return DataTerm(self.projector, self.values, self.weights, self.sampling)

    def support(self, grid: Grid | None = None) -> Tensor:
        """Return the mask (y, x) of the voxels that may hold anything."""
        grid = grid or self.grid
        distance = np.hypot(grid.coordinates(1)[:, None] - self.orbit.axis[1], grid.coordinates(2) - self.orbit.axis[0])
        return torch.from_numpy(distance <= self.radius_mm).to(self.values.device)

    def per_bin(self, values: np.ndarray) -> Tensor:
        """Return one value per bin as a tensor (bin, 1, 1, 1) on the data's device."""
        return torch.tensor(values, dtype=torch.float32).reshape(-1, 1, 1, 1).to(self.values.device)

    def inverse(self, values: Tensor | None = None, known: Tensor | None = None) -> Tensor:
        """Return an unregularised image of the data, or of other `values` on the rays that are `known`.

        It is FBP, or least squares for poses that go round no axis.
        """
        if self.orbit.regular:
            return self.fbp(values)
        data = self.data
        if values is not None and known is not None:
            data = DataTerm(self.projector, values, known.float().expand_as(values), self.sampling)
        return data.proximal(data.values.new_zeros(len(data.values), *self.grid.shape), _PENALTY, _PASSES)

    def fbp(
        self,
        values: Tensor | None = None,
        window: Window = "ramp",
        cutoff: float = 1.0,
        grid: Grid | None = None,
        hold: bool = True,
    ) -> Tensor:
        """Return the filtered back-projection of the data, or of other `values`. It is zero if there is no orbit."""
        values = self.values if values is None else values
        grid = grid or self.grid
        if not self.orbit.regular:
            return values.new_zeros(len(values), *grid.shape)
        settings = {"orbit": self.orbit, "radius_mm": self.radius_mm, "truncated": self.truncated, "hold": hold}
        return fbp(values, self.geometry, grid, window=window, cutoff=cutoff, **settings)  # type: ignore[arg-type]
