"""How materials scatter photons, by energy and angle, for the photon transport.

The totals are Elam's. Rayleigh scattering follows Thomson's law times the free atoms' squared form factors F. Compton
scattering follows Klein and Nishina's law times Z − F²/Z, which allows for the electrons' binding.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polytomo.physics.materials import mass_attenuation, mass_fractions, mass_scattering

ELECTRON_KEV = 511.0
RAYLEIGH, COMPTON = range(2)
ANGLES = 128  # cells, which are even in the root of sin(θ/2), since Rayleigh scattering keeps close to the beam
_KEV_ANGSTROM = 12.398
_LAST_TRANSFER = 6.0  # sin(θ/2)/λ in 1/Å, up to which the form factors are tabulated


class CrossSections(NamedTuple):
    """Energies run in steps of 1 keV, with their middles from 0.5 keV on. Sections are in 1/mm for each mg/mL."""

    attenuation: np.ndarray  # (energy, material)
    scattering: np.ndarray  # (energy, material, process)
    per_steradian: np.ndarray  # (energy, material, process, angle): the chance of a direction
    cumulative: np.ndarray  # (energy, material, process, angle): that of an angle up to the cell's end


def cross_sections(materials: Sequence[str], energies: int) -> CrossSections:
    tables = zip(*(_of_material(material, energies) for material in materials), strict=True)
    return CrossSections(*(np.stack(table, axis=1) for table in tables))


@lru_cache(maxsize=32)
def _of_material(material: str, energies: int) -> tuple[np.ndarray, ...]:
    import xraydb

    kev = np.arange(energies) + 0.5
    sine = ((np.arange(ANGLES) + 0.5) / ANGLES) ** 2  # of half the angle
    steradians = 4 * np.pi * np.diff(np.linspace(0, 1, ANGLES + 1) ** 4)
    cosine = 1 - 2 * sine**2
    transfer = kev[:, None] * sine / _KEV_ANGSTROM
    kept = 1 / (1 + kev[:, None] / ELECTRON_KEV * (1 - cosine))  # of the energy
    laws = np.stack(np.broadcast_arrays(1 + cosine**2, kept**2 * (kept + 1 / kept - 1 + cosine**2)), axis=1)
    factors = np.zeros_like(laws)
    for symbol, share in mass_fractions(material).items():
        electrons = xraydb.atomic_number(symbol)
        form = xraydb.f0(symbol, np.minimum(transfer, _LAST_TRANSFER).ravel()).reshape(transfer.shape)
        form = form.clip(0, electrons) * np.minimum(1, _LAST_TRANSFER / transfer) ** 2
        factors += share / xraydb.atomic_mass(symbol) * np.stack([form**2, electrons - form**2 / electrons], axis=1)
    chances = laws * (factors + 1e-12) * steradians
    chances /= chances.sum(axis=2, keepdims=True)
    return mass_attenuation(material, kev), mass_scattering(material, kev).T, chances / steradians, chances.cumsum(2)
