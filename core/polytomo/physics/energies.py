"""What a scan says about its bins' energies, and the attenuation that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.physics.materials import density, mass_attenuation
from polytomo.physics.tube import STEP_KEV, tube_spectrum

TYPICAL_FILTERS_MM = {"Al": 2.5}
_TYPICAL_KVP = 120.0
_HIGHEST_TYPICAL_KVP = 160.0


@dataclass(frozen=True)
class Energies:
    """The scan's `bins_kev`, `effective_kev` and `spectrum`, any of which may be absent.

    A `spectrum` with no `bins_kev` describes a single bin that counts every photon. `typical_kvp` is set by `select`,
    so that a part of the bins keeps the tube that was assumed for all of them. `calibrated` holds a calibration's
    open-beam spectra, as `{"kev": [...], "spectra": [[...] for each bin]}`, and overrules the rest.
    """

    bins_kev: Sequence[Sequence[float]] | None = None
    effective_kev: Sequence[float] | None = None
    spectrum: Mapping[str, Any] | None = None
    typical_kvp: float | None = None
    calibrated: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.bins_kev is not None:
            object.__setattr__(self, "bins_kev", tuple((float(low), float(high)) for low, high in self.bins_kev))
        if self.effective_kev is not None:
            object.__setattr__(self, "effective_kev", tuple(float(kev) for kev in self.effective_kev))

    def __hash__(self) -> int:
        return hash((self.bins_kev, self.effective_kev))

    @property
    def known(self) -> bool:
        """Whether attenuation can be worked out at all, if only for an assumed tube."""
        return any(given is not None for given in (self.bins_kev, self.effective_kev, self.spectrum, self.calibrated))

    @property
    def assumed(self) -> bool:
        """Whether only the bins' edges are known, so that a typical tube stands in."""
        return self.bins_kev is not None and not (self.effective_kev or self.spectrum or self.calibrated)

    @property
    def assumption(self) -> str | None:
        """The warning that goes with any figure that rests on the typical tube."""
        if not self.assumed:
            return None
        filters = " and ".join(f"{mm:g} mm of {name}" for name, mm in TYPICAL_FILTERS_MM.items())
        return (
            f"The scan gives neither effective_kev nor spectrum: assumed a typical tungsten tube at "
            f"{self._assumed_kvp():g} kV behind {filters}."
        )

    @property
    def tube(self) -> Mapping[str, Any]:
        """The stated `spectrum`, or the typical tube that stands in for it."""
        return self.spectrum or {"kvp": self._assumed_kvp(), "filters_mm": TYPICAL_FILTERS_MM}

    def select(self, bins: Sequence[int]) -> Self:
        """The energies of some of the bins, in the order given."""
        return replace(
            self,
            bins_kev=self.bins_kev and [self.bins_kev[index] for index in bins],
            effective_kev=self.effective_kev and [self.effective_kev[index] for index in bins],
            typical_kvp=self._assumed_kvp() if self.assumed else None,
            calibrated=self.calibrated
            and {**self.calibrated, "spectra": [self.calibrated["spectra"][i] for i in bins]},
        )

    def to_json(self) -> dict[str, Any]:
        """The attributes that are present, under the scan format's names."""
        values = {
            "bins_kev": self.bins_kev and [list(edges) for edges in self.bins_kev],
            "effective_kev": self.effective_kev and list(self.effective_kev),
            "spectrum": self.spectrum and dict(self.spectrum),
            "typical_kvp": self.typical_kvp,
            "calibrated": self.calibrated and dict(self.calibrated),
        }
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`. Other keys are ignored, so a scan's attributes will do."""
        return cls(**{field.name: values.get(field.name) for field in fields(cls)})

    def weights(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Energies (E,) and each bin's incident spectrum over them (bin, E), with rows that sum to 1."""
        kev, photons = self._photons()
        return kev, photons / photons.sum(axis=1, keepdims=True)

    def flux(self) -> NDArray[np.float64]:
        """Each bin's share (bin,) of the photons that are counted in the open beam; equal for `effective_kev`."""
        totals = self._photons()[1].sum(axis=1)
        return np.asarray(totals / totals.sum())

    def mass_attenuation(self, material: str) -> NDArray[np.float64]:
        """Attenuation (bin,) in 1/mm of one mg/mL, averaged over each bin's incident spectrum."""
        kev, shares = self.weights()
        return shares @ mass_attenuation(material, kev)

    def attenuation(self, material: str) -> NDArray[np.float64]:
        """Attenuation (bin,) in 1/mm of the material at its own density."""
        return density(material) * self.mass_attenuation(material)

    def _photons(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        if not self.known:
            raise InputError("The bins' energies are not known: the scan needs effective_kev, spectrum or bins_kev.")
        if self.calibrated is not None:
            return np.array(self.calibrated["kev"]), np.array(self.calibrated["spectra"])
        if self.effective_kev is not None:
            return np.array(self.effective_kev), np.eye(len(self.effective_kev))
        tube = self.tube
        kev, emitted = tube_spectrum(tube["kvp"], tube.get("filters_mm") or {})
        edges = np.array(self.bins_kev or [(0.0, np.inf)])
        overlap = np.minimum(edges[:, 1:], kev + STEP_KEV / 2) - np.maximum(edges[:, :1], kev - STEP_KEV / 2)
        photons = emitted * overlap.clip(min=0) / STEP_KEV
        for (low, high), total in zip(edges, photons.sum(axis=1), strict=True):
            if not total > 0:
                raise InputError(f"A {tube['kvp']:g} kV tube puts no photons in the bin from {low:g} to {high:g} keV.")
        return kev, photons

    def _assumed_kvp(self) -> float:
        """The top edge of the bins, unless that is so high that it only means 'no upper threshold'."""
        if self.typical_kvp is not None:
            return self.typical_kvp
        highest_low, highest = np.max(self.bins_kev or [(0.0, np.inf)], axis=0)
        return float(highest if highest <= _HIGHEST_TYPICAL_KVP else max(_TYPICAL_KVP, 1.25 * highest_low))
