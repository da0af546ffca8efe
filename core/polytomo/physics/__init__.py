"""X-ray physics: what materials attenuate, what a tube emits, and what each bin sees of both."""

from polytomo.physics.energies import Energies
from polytomo.physics.materials import density, mass_attenuation

__all__ = ["Energies", "density", "mass_attenuation"]
