"""Attenuation of named materials, elements and chemical formulas, from xraydb's Elam tables."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polytomo.errors import InputError

TABLE_RANGE_KEV = (0.1, 800.0)
_PER_MM_PER_MG_ML = 1e-4  # of one cm²/g
_SCATTERING = ("coh", "incoh")


class Material(NamedTuple):
    """A formula or the elements' mass fractions, and a density in mg/mL."""

    composition: str | Mapping[str, float]
    density: float


# Tissues follow ICRU Report 44. Elements need no entry: they are found by name or symbol.
MATERIALS = {
    "water": Material("H2O", 1000.0),
    "air": Material({"N": 0.7553, "O": 0.2318, "Ar": 0.0129}, 1.205),
    "fat": Material({"H": 0.114, "C": 0.598, "N": 0.007, "O": 0.278, "Na": 0.001, "S": 0.001, "Cl": 0.001}, 950.0),
    "muscle": Material(
        {"H": 0.102, "C": 0.143, "N": 0.034, "O": 0.71, "Na": 0.001, "P": 0.002, "S": 0.003, "Cl": 0.001, "K": 0.004},
        1050.0,
    ),
    "bone": Material("Ca10(PO4)6(OH)2", 3160.0),
    "hydroxyapatite": Material("Ca10(PO4)6(OH)2", 3160.0),
    "urate": Material("NaC5H3N4O3", 1700.0),
    "pmma": Material("C5H8O2", 1190.0),
    "polyethylene": Material("C2H4", 940.0),
    "ptfe": Material("C2F4", 2200.0),
    "pvc": Material("C2H3Cl", 1400.0),
    "steel": Material({"Fe": 0.655, "Cr": 0.17, "Ni": 0.13, "Mo": 0.025, "Mn": 0.02}, 8000.0),
    "aluminium": Material("Al", 2700.0),
}


def mass_attenuation(material: str, kev: ArrayLike) -> NDArray[np.float64]:
    """Attenuation in 1/mm of one mg/mL of `material`, at each energy of `kev`."""
    energies = np.asarray(kev, dtype=np.float64)
    low, high = TABLE_RANGE_KEV
    if not np.all((energies >= low) & (energies <= high)):
        raise InputError(f"Attenuation is tabulated from {low:g} to {high:g} keV only.")
    key = energies.tobytes()
    total = sum(share * _element_attenuation(symbol, key) for symbol, share in mass_fractions(material).items())
    return np.reshape(total, energies.shape)


def mass_scattering(material: str, kev: ArrayLike) -> NDArray[np.float64]:
    """Return (2, energy): the parts of `mass_attenuation` that are Rayleigh and Compton scattering."""
    shares = mass_fractions(material).items()
    key = np.asarray(kev, np.float64).tobytes()
    parts = [sum(share * _element_attenuation(symbol, key, kind) for symbol, share in shares) for kind in _SCATTERING]
    return np.array(parts)


def density(material: str) -> float:
    """The density in mg/mL of a named material or a pure element."""
    if named := MATERIALS.get(material.lower()):
        return named.density
    import xraydb

    symbol, *others = mass_fractions(material)
    if others:
        raise InputError(f"The density of {material!r} is not known. Name an element or one of: {_names()}.")
    return 1000.0 * float(xraydb.atomic_density(symbol))


@lru_cache(maxsize=256)
def mass_fractions(material: str) -> Mapping[str, float]:
    """Return each element's share of the material's mass, by its symbol."""
    named = MATERIALS.get(material.lower())
    composition = named.composition if named else _element_symbols().get(material.lower(), material)
    return _weigh(composition) if isinstance(composition, str) else composition


def _weigh(formula: str) -> dict[str, float]:
    import xraydb

    try:
        masses = {symbol: atoms * xraydb.atomic_mass(symbol) for symbol, atoms in xraydb.chemparse(formula).items()}
    except (ValueError, RecursionError):
        masses = {}
    total = sum(masses.values())
    if not 0 < total < np.inf or not set(masses) <= set(_element_symbols().values()):
        raise InputError(
            f"Unknown material {formula!r}. Name an element, a formula such as CaCO3, or one of: {_names()}."
        )
    return {symbol: mass / total for symbol, mass in masses.items()}


@lru_cache(maxsize=1)
def _element_symbols() -> dict[str, str]:
    """Symbols by name, as far as the tables go."""
    import xraydb

    return {xraydb.atomic_name(number): xraydb.atomic_symbol(number) for number in range(1, 99)}


@lru_cache(maxsize=512)
def _element_attenuation(symbol: str, kev: bytes, kind: str = "total") -> NDArray[np.float64]:
    import xraydb

    return _PER_MM_PER_MG_ML * np.asarray(xraydb.mu_elam(symbol, 1000.0 * np.frombuffer(kev), kind), dtype=np.float64)


def _names() -> str:
    return ", ".join(MATERIALS)
