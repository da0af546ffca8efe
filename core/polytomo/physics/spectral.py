"""The one spectral model: the counts to expect in each bin behind given amounts of materials.

    N_b(p) = flat_b · Σ_E S_b(E) · exp(−Σ_m μ_m(E) · p_m)

S_b is bin b's open-beam spectrum, μ_m the attenuation of one mg/mL of material m, and p_m the ray's path through that
material: the line integral of its concentration, in mm · mg/mL. Every method takes a NumPy array or a torch tensor
whose first axis is the material, and answers in the same kind, type and device.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from polytomo.physics.energies import Energies
from polytomo.physics.materials import density, mass_attenuation

Array = TypeVar("Array", bound=Any)

# Energies are merged into bands this wide, as a share of the energy. Behind 200 mm of water that moves a line integral
# by under 0.1%, and it leaves about 50 exponentials to take for each ray.
BAND_WIDTH = 0.04
_NEGLIGIBLE_SHARE = 1e-7  # of a bin's photons in one band
_LARGEST_EXPONENT = 60.0  # keeps the exponentials and their products within float32
# Noise can make a fitted path negative. The softest band would then outshine all others, so its gain is limited.
_LARGEST_GAIN_EXPONENT = 3.0


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """`spectra` is (bin, band), and `attenuation` is (band, material) in 1/mm per mg/mL."""

    materials: tuple[str, ...]
    spectra: np.ndarray
    attenuation: np.ndarray

    @classmethod
    def of(cls, energies: Energies, materials: Sequence[str]) -> Self:
        """The model of a scan's bins: with their calibrated spectra, or else for an ideal detector."""
        kev, spectra = energies.weights()
        if energies.calibrated is None and energies.effective_kev is not None:
            return cls(tuple(materials), spectra, _tables(materials, kev))
        membership, attenuation = energy_bands(kev, spectra, materials)
        return cls(tuple(materials), spectra @ membership, attenuation)

    @property
    def mean_attenuation(self) -> np.ndarray:
        """(bin, material): the attenuation averaged over each bin's open-beam spectrum."""
        return np.asarray(self.spectra @ self.attenuation)

    def without_hardening(self) -> Self:
        """The model in which each bin attenuates as its open-beam average does, at any depth."""
        return type(self)(self.materials, np.eye(len(self.spectra)), self.mean_attenuation)

    def band_transmission(self, paths: Array) -> Array:
        """(band, …): the share of each band's photons that passes."""
        exponents = _product(-self.attenuation, paths)
        if isinstance(exponents, np.ndarray):
            return np.exp(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_GAIN_EXPONENT, out=exponents), out=exponents)  # type: ignore[return-value]
        return exponents.clamp(-_LARGEST_EXPONENT, _LARGEST_GAIN_EXPONENT).exp()

    def transmission(self, paths: Array) -> Array:
        """(bin, …): the expected counts over the open beam's."""
        return _product(self.spectra, self.band_transmission(paths))

    def expected_counts(self, paths: Array, flat: Array | float) -> Array:
        """(bin, …). `flat` holds the open beam's counts, and broadcasts to the answer."""
        return self.transmission(paths) * flat

    def line_integrals(self, paths: Array) -> Array:
        """(bin, …): −ln of the transmission."""
        return -_log(self.transmission(paths))

    def linearised(self, paths: Array) -> tuple[Array, Array]:
        """The transmission (bin, …), and the slopes (bin, material, …) of the line integrals along each path.

        A slope is the material's attenuation averaged over the spectrum that leaves the object.
        """
        transmission, moments = self.moments(self.band_transmission(paths))
        return transmission, moments / transmission[:, None]

    def moments(self, passed: Array) -> tuple[Array, Array]:
        """Return the sums over the bands (band, …) of what passes (bin, …), and of that times each attenuation."""
        bins, bands = self.spectra.shape
        weighted = (self.spectra[:, None] * self.attenuation.T).reshape(-1, bands)
        sums = _product(np.concatenate([self.spectra, weighted]), passed)
        return sums[:bins], sums[bins:].reshape(bins, len(self.materials), *passed.shape[1:])

    def jacobian(self, paths: Array, flat: Array | float) -> Array:
        """(bin, material, …): the derivatives of `expected_counts` with respect to the paths."""
        transmission, slopes = self.linearised(paths)
        return -(transmission * flat)[:, None] * slopes


def water_equivalent_mm(energies: Energies, line_integrals: np.ndarray) -> np.ndarray:
    """For line integrals (bin, …): the thickness of water that lets as many photons pass, over all bins."""
    shares, model = energies.flux(), SpectralModel.of(energies, ["water"])
    thicknesses = np.r_[0, np.geomspace(1e-5, 10, 200)] / (shares @ energies.attenuation("water"))
    depths = -np.log(shares @ model.transmission(density("water") * thicknesses[None]))
    return np.interp(-np.log(np.tensordot(shares, np.exp(-line_integrals), axes=1)), depths, thicknesses)


def energy_bands(kev: np.ndarray, spectra: np.ndarray, materials: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Merges neighbouring energies: which band each belongs to (energy, band), and the bands' attenuation.

    A band ends at each absorption edge and at each sharp threshold, so that nothing jumps inside one.
    """
    tables, shares = _tables(materials, kev), spectra / spectra.sum(axis=1, keepdims=True)
    at_edge = (np.diff(tables, axis=0) > 0).any(axis=1)
    at_threshold = np.diff(shares > 0, axis=1).any(axis=0)
    next_band = np.diff(np.log(kev) // BAND_WIDTH) > 0
    band = np.r_[0, np.cumsum(at_edge | at_threshold | next_band)]
    membership = (band[:, None] == np.arange(band[-1] + 1)).astype(float)
    membership = membership[:, (shares @ membership).max(axis=0) > _NEGLIGIBLE_SHARE]
    weights = membership.T * shares.sum(axis=0)
    return membership, weights @ tables / weights.sum(axis=1, keepdims=True)


def _tables(materials: Sequence[str], kev: np.ndarray) -> np.ndarray:
    return np.stack([mass_attenuation(material, kev) for material in materials], axis=1)


def _product(matrix: np.ndarray, values: Array) -> Array:
    """`matrix` times the first axis of `values`, in their type and on their device."""
    if isinstance(values, np.ndarray):
        same_kind = matrix.astype(np.result_type(values.dtype, np.float32))
    else:
        same_kind = values.new_tensor(matrix)
    return (same_kind @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])


def _log(values: Array) -> Array:
    logarithm: Any = np.log(values) if isinstance(values, np.ndarray) else values.log()
    return logarithm
