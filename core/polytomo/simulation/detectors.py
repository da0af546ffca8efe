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
from polytomo.simulation.transport import Scatter

Split = tuple[int, int]  # rays in each pixel, along its height and its width

_TAYLOR_STEP_KEV = 1.0  # over which a counter's response is differentiated; about the thresholds' dispersion
_PULSE_CLASS_KEV = 10.0  # pulses are sorted into classes this wide before they are summed in pairs
_SUMMING = 0.5  # of a paralysable detector's dead time: a pulse that follows sooner is summed, and a later one lost


@dataclass(frozen=True)
class Conditions:
    """How a view differs from the flat, beside the object's shadow."""

    output: float = 1.0  # the tube's, over that in the flat
    thresholds: float = 1.0  # the same for every threshold's energy
    scatter: Scatter | None = None


AS_IN_THE_FLAT = Conditions()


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

    def line_integrals(
        self, paths: Tensor, materials: Sequence[str], split: Split = (1, 1), conditions: Conditions = AS_IN_THE_FLAT
    ) -> Tensor:
        """(bin, view, row, column) for `paths` (material, view, row, column), which have `split` rays in each pixel."""
        model = SpectralModel.of(self.energies, materials)
        if not self.hardening:
            return avg_pool2d(model.without_hardening().line_integrals(paths), split)
        passed = avg_pool2d(model.transmission(paths), split)
        if scatter := conditions.scatter:
            passed += scatter.counted(self._per_photon(scatter.kev), passed.shape[2:])
        return passed.mul_(conditions.output).log_().neg_()

    def _per_photon(self, kev: np.ndarray) -> np.ndarray:
        """Return (bin, energy): what a photon in each cell of 1 keV adds to a bin, over the bin's share of the tube."""
        low, high = np.array(self.energies.bins_kev).T[..., None]
        emitted_kev, shares = tube_spectrum(self.energies.tube["kvp"], self.energies.tube["filters_mm"])
        in_bins = ((low <= emitted_kev) & (emitted_kev < high)) @ shares
        return np.asarray((np.minimum(high, kev + 0.5) - np.maximum(low, kev - 0.5)).clip(0) / in_bins[:, None])


@dataclass(frozen=True)
class RealisticDetector:
    """A photon-counting detector with an energy response, pixels that differ, and pile-up. `seed` draws the pixels.

    The tube current is taken to be the same at any dose, so `pile_up` is the share of the open beam's pulses that
    arrive in pairs. Each pair counts once, at the sum of its energies. The top bin has no upper threshold. With
    a `loss`, the detector is paralysable instead, and loses that share of the open beam's pulses.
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
    threshold_factor: float = 1.0  # on every threshold
    loss: float = 0.0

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

    def line_integrals(
        self, paths: Tensor, materials: Sequence[str], split: Split = (1, 1), conditions: Conditions = AS_IN_THE_FLAT
    ) -> Tensor:
        """As for the ideal detector, against each pixel's own flat."""
        drifted = self if conditions.thresholds == 1 else replace(self, threshold_factor=conditions.thresholds)
        return (self._open_counts[:, None] / drifted._counts(paths, materials, split, conditions)).log_()

    @cached_property
    def _open_counts(self) -> Tensor:
        return self._counts(torch.zeros(1, 1, *self.pixels), ["water"], (1, 1), AS_IN_THE_FLAT)[:, 0]

    def _counts(self, paths: Tensor, materials: Sequence[str], split: Split, conditions: Conditions) -> Tensor:
        membership, attenuation = energy_bands(self._tube[0], self._tube[1][None], materials)
        model = SpectralModel(tuple(materials), self._spectra @ membership, attenuation)
        bins, (shifts, sensitivity, dead_time) = len(self._thresholds), self._pixels
        sums = avg_pool2d(model.transmission(paths), split)
        if scatter := conditions.scatter:
            sums += scatter.counted(self._per_photon(scatter.kev) / self._pulses_per_photon, self.pixels)
        level, slope, bend, pulses = sums.mul_(conditions.output).split([bins, bins, bins, len(sums) - 3 * bins])
        single = level + shifts * (slope + shifts * bend / 2)

        rate = pulses.sum(dim=0).clamp_(min=1e-20)
        summed = (torch.tensordot(self._pair_above, pulses / rate, dims=1) * pulses).sum(dim=1)
        if self.loss:
            counted = (1 - self.loss) ** (rate * sensitivity * dead_time)
            counters = sensitivity * counted * summed.lerp(single, counted**_SUMMING)
        else:
            paired = 1 - (1 - self.pile_up) ** (rate * sensitivity * dead_time)
            counters = sensitivity * ((1 - paired) * single + paired / 2 * summed)
        counters[:-1] -= counters[1:].clone()
        return counters.clamp_(min=1e-20)

    @cached_property
    def _tube(self) -> tuple[np.ndarray, np.ndarray]:
        return tube_spectrum(self.energies.tube["kvp"], self.energies.tube.get("filters_mm") or {})

    @cached_property
    def _thresholds(self) -> np.ndarray:
        assert self.energies.bins_kev is not None
        return np.array([low for low, _ in self.energies.bins_kev]) * self.threshold_factor + self.threshold_drift_kev

    @cached_property
    def _class_edges(self) -> np.ndarray:
        return np.arange(0, self._tube[0][-1], _PULSE_CLASS_KEV)

    @cached_property
    def _spectra(self) -> np.ndarray:
        """The rows of `_per_photon` in the open beam, whose pulses sum to 1."""
        kev, photons = self._tube
        return np.asarray(self._per_photon(kev) * photons / self._pulses_per_photon)

    @cached_property
    def _pulses_per_photon(self) -> float:
        kev, photons = self._tube
        return float((_between(self.response.above(self._class_edges, kev)) @ photons).sum())

    def _per_photon(self, kev: np.ndarray) -> np.ndarray:
        """Return rows over energy: each counter's counts, their first and second derivatives by its threshold, and the
        pulses in each class.
        """
        step = _TAYLOR_STEP_KEV
        lower, level, higher = (self.response.above(self._thresholds + shift, kev) for shift in (-step, 0, step))
        pulses = _between(self.response.above(self._class_edges, kev))
        return np.concatenate([level, (higher - lower) / (2 * step), (higher - 2 * level + lower) / step**2, pulses])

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
    return RealisticDetector(
        protocol.energies, protocol.geometry.shape[1:], protocol.detector_seed, loss=protocol.faults.loss
    )


def _between(above: np.ndarray) -> np.ndarray:
    """From the counts above each threshold to those between it and the next."""
    return np.asarray(-np.diff(above, axis=0, append=0))
