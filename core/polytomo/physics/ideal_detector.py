"""Whether reconstructed bins are what a detector with given spectra would have measured.

Charge sharing and K escape put hard photons into the low bins. Water then reads far under its tabulated attenuation
there, much as fat does, and the flat has too many counts there. So the object's usual values must be those of some
mixture of materials at some depth of beam hardening, and they may be those of a light one only if the flat is an ideal
detector's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.imaging.body import body_mask
from polytomo.imaging.means import block_means
from polytomo.physics.energies import Energies
from polytomo.physics.materials import density
from polytomo.physics.spectral import SpectralModel

NOT_IDEAL = (
    "The data do not fit an ideal detector: the bins do not attenuate as their energies say. Charge sharing, "
    "K escape and pile-up do this, and make HU and mg/mL wrong. Fit a calibration with `polytomo calibrate`, and "
    "give it with --calibration."
)
_HEAVY = ("water", "bone", "titanium")  # With a light material, they span all that has no K edge in the beam.
_LIGHT = ("polyethylene",)
_AGENTS = ("iodine", "barium", "gadolinium", "gold")
_BLOCK = 4  # voxels across, over which noise is averaged
_TOLERATED = (
    0.035  # as the RMS over the bins: an ideal detector under a tube that differs from the model's stays within
)
_WITH_AGENT = 3.5  # With an agent in most of the object the fit is freer, and must be so many times closer.
_SOFTER_FLAT = 0.04  # the share by which a flat's mean energy may fall short of the ideal one, for errors of the tube


@dataclass(frozen=True)
class UsualValues:
    """The median of each bin over the object, in 1/mm, and the width of a disc of the object's area."""

    values: np.ndarray
    width_mm: float
    error: float  # the values' standard error, as a share of them

    @classmethod
    def of(cls, slices: np.ndarray, voxel_mm: Sequence[float]) -> Self | None:
        """Measure some slices (bin, z, y, x). Return None if they hold no object."""
        blocks = block_means(slices, (_BLOCK, _BLOCK))
        body = body_mask(blocks.mean(axis=0))
        if not body.any() or not ((values := np.median(blocks[:, body], axis=1)) > 0).all():
            return None
        area = body.sum() / len(body) * _BLOCK**2 * voxel_mm[1] * voxel_mm[2]
        # Only what differs between the bins counts, and a change of the object's density does not.
        shares = blocks[:, body] / values[:, None]
        error = 2 * np.median(np.abs(shares - shares.mean(axis=0))) / np.sqrt(body.sum()) if body.sum() > _BLOCK else 1
        return cls(values.astype(float), 2 * float(np.sqrt(area / np.pi)), float(error))

    def select(self, bins: Sequence[int]) -> Self:
        """Return the values of some of the bins, in the order given."""
        return type(self)(self.values[list(bins)], self.width_mm, self.error)

    def misfit(self, energies: Energies, flat: Sequence[float] | None = None) -> float:
        """Return how far the values lie from any possible object's, in units of what is tolerated."""
        from scipy.optimize import nnls

        model = SpectralModel.of(energies, _HEAVY + _LIGHT + _AGENTS)
        paths = np.zeros((len(model.materials), 2))
        paths[0, 1] = self.width_mm * self.values.mean() / energies.attenuation("water").mean() * density("water")
        columns = model.linearised(paths)[1] / self.values[:, None, None]  # (bin, material, without | with hardening)

        def left_by(*materials: str) -> float:
            matrix = columns[:, [model.materials.index(name) for name in materials]].reshape(len(self.values), -1)
            return float(nnls(matrix / np.linalg.norm(matrix, axis=0), np.ones(len(matrix)))[1] / np.sqrt(len(matrix)))

        too_soft = flat is not None and _is_too_soft(flat, energies)
        possible = _HEAVY if too_soft else _HEAVY + _LIGHT
        with_agent = min(left_by(*possible, agent) for agent in _AGENTS)
        return min(left_by(*possible) * (1 + too_soft), with_agent * _WITH_AGENT) / (_TOLERATED + 2 * self.error)


def has_ideal_spectra(energies: Energies) -> bool:
    """Tell whether the bins' attenuation rests on an ideal detector's spectra, which several bins can then refute."""
    return energies.calibrated is None and not energies.effective_kev and len(energies.bins_kev or ()) > 1


def _is_too_soft(flat: Sequence[float], energies: Energies) -> bool:
    kev, spectra = energies.weights()
    measured = np.average(spectra @ kev, weights=flat)
    return bool(measured < (1 - _SOFTER_FLAT) * np.average(spectra @ kev, weights=energies.flux()))
