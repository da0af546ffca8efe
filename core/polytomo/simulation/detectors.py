"""What a simulated detector counts behind given material paths, before noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from polytomo.physics import Energies, SpectralModel
from polytomo.physics.response import Response
from polytomo.physics.spectral import energy_bands
from polytomo.physics.tube import tube_spectrum
from polytomo.simulation.protocol import Protocol

Split = tuple[int, int]  # rays in each pixel, along its height and its width

_TAYLOR_STEP_KEV = 1.0  # over which a counter's response is differentiated; about the thresholds' dispersion
_PULSE_CLASS_KEV = 10.0  # pulses are sorted into classes this wide before they are summed in pairs


@dataclass(frozen=True)
class IdealDetector:
    """Counts each photon once, in the bin of its true energy. All pixels are alike."""

    energies: Energies
    hardening: bool = True

    @property
    def true_energies(self) -> Energies:
        return self.energies

    @property
    def open_beam(self) -> np.ndarray:
        """(bin, 1, 1): each bin's share of the counts."""
        return self.energies.flux()[:, None, None]

    def line_integrals(self, paths: Tensor, materials: Sequence[str], split: Split = (1, 1)) -> Tensor:
        """(bin, view, row, column) for `paths` (material, view, row, column), which have `split` rays in each pixel."""
        model = SpectralModel.of(self.energies, materials)
        if not self.hardening:
            return avg_pool2d(model.without_hardening().line_integrals(paths), split)
        return avg_pool2d(model.transmission(paths), split).log_().neg_()


@dataclass(frozen=True)
class RealisticDetector:
    """A photon-counting detector with an energy response, pixels that differ, and pile-up. `seed` draws the pixels.

    The tube current is taken to be the same at any dose, so `pile_up` is the share of the open beam's pulses that
    arrive in pairs. Each pair counts once, at the sum of its energies. The top bin has no upper threshold.
    """

    energies: Energies
    pixels: tuple[int, int]
    seed: int = 0
    response: Response = field(default_factory=Response)
    threshold_dispersion_kev: float = 0.8
    gain_dispersion: float = 0.01  # of the pulse height
    sensitivity_dispersion: float = 0.02
    dead_time_dispersion: float = 0.05
    pile_up: float = 0.1
    threshold_drift_kev: float = 0.0  # added to every threshold, as after a change of temperature

    @cached_property
    def true_energies(self) -> Energies:
        """The mean pixel's open-beam spectra at a low rate: what a perfect calibration would find."""
        kev, photons = self._tube
        spectra = _between(self.response.above(self._thresholds, kev) * photons)
        return replace(self.energies, calibrated={"kev": kev.tolist(), "spectra": spectra.tolist()})

    @cached_property
    def open_beam(self) -> np.ndarray:
        """(bin, row, column): the counts over the mean pixel's total."""
        return self._open_counts.numpy().astype(float) / float(self._open_counts.sum(dim=0).mean())

    def line_integrals(self, paths: Tensor, materials: Sequence[str], split: Split = (1, 1)) -> Tensor:
        """As for the ideal detector, against each pixel's own flat."""
        return (self._open_counts[:, None] / self._counts(paths, materials, split)).log_()

    @cached_property
    def _open_counts(self) -> Tensor:
        return self._counts(torch.zeros(1, 1, *self.pixels), ["water"], (1, 1))[:, 0]

    def _counts(self, paths: Tensor, materials: Sequence[str], split: Split) -> Tensor:
        membership, attenuation = energy_bands(self._tube[0], self._tube[1][None], materials)
        model = SpectralModel(tuple(materials), self._spectra @ membership, attenuation)
        bins, (shifts, sensitivity, dead_time) = len(self._thresholds), self._pixels
        sums = avg_pool2d(model.transmission(paths), split)
        level, slope, bend, pulses = sums.split([bins, bins, bins, len(sums) - 3 * bins])
        single = level + shifts * (slope + shifts * bend / 2)

        rate = pulses.sum(dim=0).clamp_(min=1e-20)
        paired = 1 - (1 - self.pile_up) ** (rate * sensitivity * dead_time)
        summed = (torch.tensordot(self._pair_above, pulses / rate, dims=1) * pulses).sum(dim=1)
        counters = sensitivity * ((1 - paired) * single + paired / 2 * summed)
        counters[:-1] -= counters[1:].clone()
        return counters.clamp_(min=1e-20)

    @cached_property
    def _tube(self) -> tuple[np.ndarray, np.ndarray]:
        return tube_spectrum(self.energies.tube["kvp"], self.energies.tube.get("filters_mm") or {})

    @cached_property
    def _thresholds(self) -> np.ndarray:
        assert self.energies.bins_kev is not None
        return np.array([low for low, _ in self.energies.bins_kev]) + self.threshold_drift_kev

    @cached_property
    def _class_edges(self) -> np.ndarray:
        return np.arange(0, self._tube[0][-1], _PULSE_CLASS_KEV)

    @cached_property
    def _spectra(self) -> np.ndarray:
        """Rows over energy: each counter's counts, their first and second derivatives by its threshold, and the pulses
        in each class. The open beam's pulses sum to 1.
        """
        (kev, photons), step = self._tube, _TAYLOR_STEP_KEV
        lower, level, higher = (self.response.above(self._thresholds + shift, kev) for shift in (-step, 0, step))
        pulses = _between(self.response.above(self._class_edges, kev))
        rows = np.concatenate([level, (higher - lower) / (2 * step), (higher - 2 * level + lower) / step**2, pulses])
        return np.asarray(rows * photons / (pulses @ photons).sum())

    @cached_property
    def _pair_above(self) -> Tensor:
        """(threshold, class, class): the chance that two pulses together pass a threshold."""
        lowest = self._class_edges[:, None] + self._class_edges
        chance = 1 - (self._thresholds[:, None, None] - lowest - _PULSE_CLASS_KEV / 2) / _PULSE_CLASS_KEV
        return torch.tensor(chance.clip(0, 1), dtype=torch.float32)

    @cached_property
    def _pixels(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each pixel's threshold shifts (threshold, 1, row, column), and its factors on sensitivity and dead time."""
        draws = np.random.default_rng([self.seed, 3]).standard_normal((len(self._thresholds) + 3, 1, *self.pixels))
        (gain, sensitivity, dead_time), own = draws[:3].clip(-3, 3), draws[3:].clip(-3, 3)
        thresholds = self._thresholds.reshape(-1, 1, 1, 1)
        return (
            torch.from_numpy(self.threshold_dispersion_kev * own + self.gain_dispersion * gain * thresholds).float(),
            torch.from_numpy(1 + self.sensitivity_dispersion * sensitivity).float(),
            torch.from_numpy(1 + self.dead_time_dispersion * dead_time).float(),
        )


Detector = IdealDetector | RealisticDetector


def detector_of(protocol: Protocol) -> Detector:
    if protocol.response == "ideal":
        return IdealDetector(protocol.energies, protocol.hardening)
    return RealisticDetector(protocol.energies, protocol.geometry.shape[1:], protocol.detector_seed)


def _between(above: np.ndarray) -> np.ndarray:
    """From the counts above each threshold to those between it and the next."""
    return np.asarray(-np.diff(above, axis=0, append=0))
