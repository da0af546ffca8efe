"""A photon-counting detector that shares no formula with the simulator's or the calibration's, and scans by it.

Its tube has no K lines, its response is a matrix over recorded energies, each pixel has spectra of its own, and its
dead time is paralysable and moves no counts between the bins.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from polytomo.physics import density, mass_attenuation
from polytomo.physics.tube import tube_spectrum
from polytomo.simulation.acquisition import Exposure
from polytomo.simulation.detectors import AS_IN_THE_FLAT
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.slabs import usual_stacks, write_slab_scan
from polytomo.simulation.vial_phantom import VialPhantom, usual_contents

AGENTS = ["iodine", "gadolinium"]
MATERIALS = ["water", "bone", *AGENTS]
EDGES_KEV = (22, 34, 44, 52, 68, 118)
KEV = np.arange(12.5, 118)


@dataclass(frozen=True)
class OtherDetector:
    protocol: Protocol
    sigma_kev: float = 3.5
    tail: float = 0.35
    dispersion_kev: float = 0.8
    offset_kev: float = 0.7
    loss: float = 0.08

    @cached_property
    def _above(self):
        """(recorded energy, energy): the counts of the tube's photons that are recorded above each energy."""
        recorded = np.arange(0, 140, 0.25) + 0.125
        peak = np.abs(recorded[:, None] - KEV) < 0.25
        escape = (np.abs(recorded[:, None] - (KEV - 23)) < 0.25) * (KEV > 27)
        tail = (recorded[:, None] < KEV) * (1 + np.cos(2 * np.pi * recorded[:, None] / KEV) / 2)
        parts = [(0.88 - self.tail, peak), (0.12, escape), (self.tail, tail)]
        matrix = sum(share * part / np.maximum(part.sum(axis=0), 1e-9) for share, part in parts)
        matrix = gaussian_filter1d(matrix, self.sigma_kev / 0.25, axis=0, mode="constant")
        tube = (118 - KEV) / KEV * np.exp(-3.6 * density("Al") * mass_attenuation("Al", KEV))
        return matrix[::-1].cumsum(axis=0)[::-1] * tube * (1 - np.exp(-((95 / KEV) ** 2.5)))

    def _spectra(self, shifts):
        thresholds = np.array([low for low, _ in self.protocol.energies.bins_kev]) + self.offset_kev
        place = 4 * (thresholds.reshape(-1, 1, 1) + shifts)
        index, share = place.astype(int), (place % 1)[..., None]
        return -np.diff(self._above[index] * (1 - share) + self._above[index + 1] * share, axis=0, append=0)

    @cached_property
    def _pixels(self):
        """(bin, row, column, energy), which sum to about 1 in each pixel."""
        rng, pixels = np.random.default_rng(11), self.protocol.geometry.shape[1:]
        spectra = self._spectra(self.dispersion_kev * rng.normal(size=(len(self.protocol.energies.bins_kev), *pixels)))
        spectra *= rng.normal(1, 0.015, (*pixels, 1))
        return spectra / spectra.sum(axis=(0, 3)).mean()

    def _counted(self, arriving):
        return arriving * np.exp(-self.loss * arriving.sum(axis=0))

    @property
    def true_energies(self):
        spectra = self._spectra(0)[:, 0, 0]
        return replace(self.protocol.energies, calibrated={"kev": KEV.tolist(), "spectra": spectra.tolist()})

    @property
    def open_beam(self):
        return self._counted(self._pixels.sum(axis=3))

    def line_integrals(self, paths, materials, split=(1, 1), conditions=AS_IN_THE_FLAT):
        tables = torch.tensor(np.stack([mass_attenuation(name, KEV) for name in materials], axis=1)).float()
        passed = torch.nn.functional.avg_pool2d(torch.tensordot(-tables, paths, dims=1).exp_(), split)
        if scatter := conditions.scatter:  # It was transported for the stated tube, and keeps its share of each energy.
            kev, stated = tube_spectrum(118, self.protocol.energies.tube["filters_mm"])
            emitted = np.bincount(kev.astype(int), stated)[KEV.astype(int)]
            passed += scatter.counted((scatter.kev == KEV[:, None]) / emitted[:, None], passed.shape[2:])
        passed *= conditions.output
        arriving = torch.einsum("brce,evrc->bvrc", torch.tensor(self._pixels).float(), passed).numpy()
        return torch.tensor(np.log(self.open_beam[:, None] / self._counted(arriving))).float()


def scanner(size, slices, views, photons=1e5, **more):
    """A scanner whose field is 44.8 mm wide."""
    given = {"size": size, "slices": slices, "voxel_mm": 44.8 / size, "views": views, "photons": photons}
    return Protocol.parse({"helix": False, "edges_kev": EDGES_KEV, "response": "realistic"} | given | more)


def slab_scan(path, detector, stacks=None, protocol=None):
    write_slab_scan(path, protocol or detector.protocol, detector, stacks or usual_stacks(45, AGENTS), 1, frames=50)
    return path


def vial_scan(path, detector, diameter_mm=40, contents=None, seed=2, protocol=None, **layout):
    """Writes the scan, and gives the content of its file of vials."""
    phantom = VialPhantom.in_a_ring(diameter_mm, usual_contents(AGENTS) if contents is None else contents, **layout)
    Exposure.of(phantom, protocol or detector.protocol, detector=detector).write(path, seed)
    return phantom.description()


def rois_of(vials):
    return {name: {key: vial[key] for key in ("center_mm", "radius_mm")} for name, vial in vials.items()}
