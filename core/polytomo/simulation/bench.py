"""A detector on a bench with faults: behind a bowtie, under scatter, and with a tube and thresholds that drift."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry
from polytomo.physics import Energies, density, mass_attenuation
from polytomo.physics.tube import tube_spectrum
from polytomo.simulation.detectors import Conditions, Detector, Split
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.transport import PHOTONS, Medium, Scatter, transport

_BOWTIE = "aluminium"
_SCATTER_STEP_DEG = 15  # between the views whose scatter is transported; it is interpolated for the rest


@dataclass(frozen=True)
class Bench:
    """It counts as a detector does. The flat is taken before the scan, when nothing has drifted yet."""

    protocol: Protocol
    detector: Detector

    @cached_property
    def true_energies(self) -> Energies:
        """Behind the bowtie, those of the median column."""
        energies = self.detector.true_energies
        kev, spectra = energies.weights()
        passed = np.exp(-np.median(self._bowtie_paths) * mass_attenuation(_BOWTIE, kev))
        spectra = spectra * energies.flux()[:, None] * passed
        return replace(energies, calibrated={"kev": kev.tolist(), "spectra": spectra.tolist()})

    @cached_property
    def open_beam(self) -> np.ndarray:
        return np.asarray(self.detector.open_beam * np.exp(-self._in_air[:, 0].numpy()))

    def line_integrals(self, paths: Tensor, materials: Sequence[str], split: Split, conditions: Conditions) -> Tensor:
        bowtie = torch.from_numpy(self._bowtie_paths).float().repeat_interleave(split[1]).expand_as(paths[:1])
        lines = self.detector.line_integrals(torch.cat([paths, bowtie]), [*materials, _BOWTIE], split, conditions)
        return lines - self._in_air

    def scatter(self, medium: Medium, geometry: Geometry, seed: int, photons: int = PHOTONS) -> Scatter:
        """Transport photons through every view of this geometry."""
        tube = self.protocol.energies.tube
        kev, shares = tube_spectrum(tube["kvp"], tube["filters_mm"])
        filters = np.exp(-np.outer(mass_attenuation(_BOWTIE, kev), self._bowtie_paths))
        return Scatter(
            self.protocol.faults.scatter * transport(medium, geometry, (kev, shares), filters, seed, photons)
        )

    @cached_property
    def _bowtie_paths(self) -> np.ndarray:
        """(column,) in mm · mg/mL."""
        across = self.protocol.geometry.detector.centres[:, 0]
        return np.asarray(density(_BOWTIE) * self.protocol.faults.bowtie_mm * (across / np.abs(across).max()) ** 2)

    @cached_property
    def _in_air(self) -> Tensor:
        paths = torch.from_numpy(self._bowtie_paths).float().expand(1, 1, *self.protocol.geometry.shape[1:])
        return self.detector.line_integrals(paths, [_BOWTIE])


@dataclass(frozen=True)
class ScanScatter:
    """The scatter of a few views of a scan, from which that of any follows."""

    views: np.ndarray
    scatter: Scatter

    @classmethod
    def of(cls, bench: Bench, medium: Medium) -> "ScanScatter":
        protocol = bench.protocol
        geometry = protocol.true_geometry
        count = min(geometry.views, 1 + round(360 / _SCATTER_STEP_DEG * geometry.views / protocol.views))
        views = np.linspace(0, geometry.views - 1, count).round().astype(int)
        return cls(views, bench.scatter(medium, geometry[views], protocol.detector_seed))

    def at(self, views: np.ndarray) -> Scatter:
        shares = np.stack([np.interp(views, self.views, one) for one in np.eye(len(self.views))])
        return Scatter(np.einsum("ekrc,kv->evrc", self.scatter.photons, shares, optimize=True))
