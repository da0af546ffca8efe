"""X-ray physics: what materials attenuate, what a tube emits, and what each bin sees of both."""

from polytomo.physics.energies import Energies
from polytomo.physics.materials import density, mass_attenuation
from polytomo.physics.spectral import SpectralModel

__all__ = ["Energies", "SpectralModel", "density", "mass_attenuation"]
