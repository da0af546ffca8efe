"""A tungsten tube: Kramers' continuum and the anode's K lines, behind filters."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.physics.materials import TABLE_RANGE_KEV, density, mass_attenuation

STEP_KEV = 0.25
_LOWEST_KEV = 1.0
_K_EDGE_KEV = 69.525
_K_LINES = {57.98: 0.29, 59.32: 0.50, 67.24: 0.16, 69.10: 0.05}  # keV: share of the lines' photons
_K_YIELD = 14.5  # puts a tenth of the photons in the lines at 120 kV behind 2.5 mm of aluminium


def tube_spectrum(kvp: float, filters_mm: Mapping[str, float]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The centres of cells `STEP_KEV` wide, and the share of the photons in each."""
    if not 2 * _LOWEST_KEV <= kvp <= TABLE_RANGE_KEV[1]:
        raise InputError(
            f"The spectrum's kvp must lie between {2 * _LOWEST_KEV:g} and {TABLE_RANGE_KEV[1]:g}, not {kvp}."
        )
    kev = np.arange(_LOWEST_KEV + STEP_KEV / 2, kvp, STEP_KEV)
    photons = (STEP_KEV * (kvp - kev) / kev + _k_lines(kvp, kev)) * _transmission(filters_mm, kev)
    if not photons.sum() > 0:
        raise InputError(f"No photon of a {kvp:g} kV tube passes the filters {dict(filters_mm)}.")
    return kev, photons / photons.sum()


def _k_lines(kvp: float, kev: NDArray[np.float64]) -> NDArray[np.float64]:
    photons = np.zeros_like(kev)
    strength = _K_YIELD * max(kvp / _K_EDGE_KEV - 1, 0) ** 1.65
    for energy, share in _K_LINES.items():
        photons[np.abs(kev - energy).argmin()] += strength * share
    return photons


def _transmission(filters_mm: Mapping[str, float], kev: NDArray[np.float64]) -> NDArray[np.float64]:
    depth = np.zeros_like(kev)
    for material, thickness in filters_mm.items():
        if not 0 <= thickness < np.inf:
            raise InputError(f"The filter {material!r} must be 0 mm thick or more, not {thickness}.")
        depth += thickness * density(material) * mass_attenuation(material, kev)
    return np.exp(-depth)
