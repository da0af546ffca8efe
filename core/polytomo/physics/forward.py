"""The one forward model: the counts to expect in each ray, behind given paths p through some materials.

    N̄_b = flat_b(view, pixel) · Σ_E S_b(E; view, pixel) · exp(−Σ_m μ_m(E) · p_m) + additive_b(view, pixel)

The spectrum is the usual pixel's plus any weighted changes, such as a bowtie's across the detector or a drift of the
thresholds over the views. The additive term holds counts that no ray explains, such as scatter. Arrays and tensors of
rays broadcast to (bin, view, row, column).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from polytomo.physics.energies import Energies
from polytomo.physics.spectral import SpectralModel, energy_bands


class SpectrumChange(NamedTuple):
    """Adds `weights` times `spectra` to each ray's spectrum. The spectra are (bin, energy), and sum to zero."""

    spectra: np.ndarray  # over the energies of `Energies.weights`
    weights: Any


@dataclass(frozen=True, eq=False)
class ForwardModel:
    spectral: SpectralModel
    flat: Any
    additive: Any = None
    changes: tuple[tuple[SpectralModel, Any], ...] = ()

    @classmethod
    def of(
        cls,
        energies: Energies,
        materials: Sequence[str],
        flat: Any,
        additive: Any = None,
        changes: Sequence[SpectrumChange] = (),
    ) -> Self:
        spectral = SpectralModel.of(energies, materials)
        bands = energy_bands(*energies.weights(), materials)[0] if changes else None
        in_bands = tuple((replace(spectral, spectra=change.spectra @ bands), change.weights) for change in changes)
        return cls(spectral, flat, additive, in_bands)

    def __getitem__(self, views: slice) -> Self:
        """Return the model of some of the views."""

        def part(rays: Any) -> Any:
            return rays if rays is None or rays.shape[1] == 1 else rays[:, views]

        changes = tuple((model, part(weights)) for model, weights in self.changes)
        return type(self)(self.spectral, part(self.flat), part(self.additive), changes)

    def primary(self, paths: Any) -> tuple[Any, Any]:
        """Return the share (bin, …) of the flat that passes, and its line integral's slopes (bin, material, …)."""
        passed = self.spectral.band_transmission(paths)
        transmission, moments = self.spectral.moments(passed)
        for model, weights in self.changes:
            more, its_moments = model.moments(passed)
            transmission = transmission + weights * more
            moments = moments + weights[:, None] * its_moments
        return transmission, moments / transmission[:, None]

    def expected_counts(self, paths: Any) -> Any:
        """Return N̄ for paths (material, view, row, column)."""
        counts = self.primary(paths)[0] * self.flat
        return counts if self.additive is None else counts + self.additive

    def jacobian(self, paths: Any) -> Any:
        """Return the derivatives (bin, material, …) of N̄ with respect to the paths."""
        transmission, slopes = self.primary(paths)
        return -(transmission * self.flat)[:, None] * slopes
