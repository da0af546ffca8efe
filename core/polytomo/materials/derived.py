"""The images that are computed from the unclipped model: monoenergetic, non-contrast, non-calcium and effective Z."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from polytomo.materials.fat import FAT, TISSUES
from polytomo.materials.smoothing import Planes
from polytomo.physics import Energies, density, mass_attenuation
from polytomo.physics.materials import mass_fractions
from polytomo.result.images import ATOMIC_NUMBER, MONO, VNC, VNCA, ZEFF

USUAL_KEV = 70.0  # of the virtual images, unless the job has monoenergetic ones
_EXPONENT = 2.94  # of the power law for the effective atomic number
_LEAST_ELECTRONS = 0.2  # of water's. A voxel with fewer is air, and its atomic number is given as 0.
_LEAST_SOFT_VOLUME = 0.2  # of a voxel. Less soft tissue is not scaled up to fill it, since it would be mostly noise.


class DerivedImages:
    """`materials` names the amounts that each image is computed from."""

    def __init__(self, materials: Sequence[str], mono_kev: Sequence[float], derive: Sequence[str]) -> None:
        self._materials = materials
        self._mono_kev = tuple(mono_kev)
        self._virtual_kev = self._mono_kev[:1] or (USUAL_KEV,)
        self._wanted = [MONO] * bool(mono_kev) + list(derive)
        names = np.array([name.lower() for name in materials])
        self._bone = names == "bone"
        self._tissue = np.isin(names, [*TISSUES, FAT])

    def attributes(self) -> dict[str, dict[str, Any]]:
        """Return each image's attributes, by its name."""
        of_atoms = {"channels": [ZEFF], "unit": ATOMIC_NUMBER}
        return {
            name: of_atoms if name == ZEFF else _at_energies(self._mono_kev if name == MONO else self._virtual_kev)
            for name in self._wanted
        }

    def of(self, amounts: Planes) -> dict[str, Planes]:
        """Return each image's slice, for amounts (material, y, x)."""
        makers = {MONO: self._mono, VNC: self._non_contrast, VNCA: self._non_calcium, ZEFF: self._atomic_number}
        return {name: makers[name](amounts).astype(np.float32) for name in self._wanted}

    def _mono(self, amounts: Planes) -> np.ndarray:
        return np.tensordot(self._attenuation[: len(self._mono_kev)], amounts, 1)

    def _non_contrast(self, amounts: Planes) -> np.ndarray:
        return np.tensordot(self._attenuation[:1] * self._tissue, amounts, 1)

    def _non_calcium(self, amounts: Planes) -> np.ndarray:
        """Fill bone's volume with the voxel's own soft tissue."""
        soft = np.tensordot(self._attenuation[:1] * (self._tissue & ~self._bone), amounts, 1)
        agents = np.tensordot(self._attenuation[:1] * ~self._tissue, amounts, 1)
        return np.asarray(soft / (1 - amounts[self._bone] / density("bone")).clip(min=_LEAST_SOFT_VOLUME) + agents)

    def _atomic_number(self, amounts: Planes) -> np.ndarray:
        electrons, powers = np.tensordot(self._electrons, amounts, 1)
        least = _LEAST_ELECTRONS * density("water") * _electrons_of("water")[0]
        mean_power = np.where(electrons > least, powers.clip(min=0) / electrons.clip(min=least), 0)
        return mean_power[None] ** (1 / _EXPONENT)

    @cached_property
    def _attenuation(self) -> np.ndarray:
        kev = self._mono_kev or self._virtual_kev
        return np.stack([mass_attenuation(name, kev) for name in self._materials], axis=1).astype(np.float32)

    @cached_property
    def _electrons(self) -> np.ndarray:
        return np.stack([_electrons_of(name) for name in self._materials], axis=1).astype(np.float32)


def _at_energies(kev: tuple[float, ...]) -> dict[str, Any]:
    return {
        "channels": [f"{energy:g} keV" for energy in kev],
        "energies": {"effective_kev": kev},
        "water_per_mm": Energies(effective_kev=kev).attenuation("water"),
    }


def _electrons_of(material: str) -> np.ndarray:
    """Return a material's electrons per unit of mass, and their sum weighted by the power of each one's atom's Z."""
    import xraydb

    shares = mass_fractions(material)
    numbers = np.array([xraydb.atomic_number(symbol) for symbol in shares], float)
    electrons = numbers * [share / xraydb.atomic_mass(symbol) for symbol, share in shares.items()]
    return np.array([electrons.sum(), electrons @ numbers**_EXPONENT])
