"""The noise of a ray's amplitude, exp(−p/2), in which counting noise is the same at any depth.

Faulty pixels are told by it, so it is measured before any correction, and by level instead of from a model.
"""

from dataclasses import dataclass

import numpy as np

from polytomo.noise.robust import robust_sigma
from polytomo.scan import Measurement, Scan

_LEVELS = 6  # of amplitude, at which the noise is measured
_LEAST = 0.002  # So that rounding, or the curvature of a noise-free scan, is not taken for a fault.


def amplitudes(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Turns line integrals into amplitudes, with NaN where they are not valid."""
    amplitude = values * np.float32(-0.5)
    with np.errstate(over="ignore"):
        np.exp(amplitude, out=amplitude)
    if not valid.all():
        amplitude[~valid] = np.nan
    return amplitude


@dataclass(frozen=True)
class AmplitudeNoise:
    """Measured by level, since a detector may add noise of its own, or the scan may not be of counts."""

    levels: np.ndarray  # (bin, level): rising amplitudes
    sigmas: np.ndarray  # (bin, level): at a pixel of typical flux
    factors: np.ndarray  # (bin, row, column): each pixel's noise over that of a typical one

    @classmethod
    def measure(cls, scan: Scan, sample: Measurement) -> "AmplitudeNoise":
        """Measures the noise in a read of `scan.sample()`."""
        flat_field = scan.flat_field
        factors, least = np.broadcast_to(np.float32(1), flat_field.usable.shape), np.full(scan.bins, _LEAST)
        if (flux := flat_field.open_beam) is not None:
            typical = flat_field.typical_open_beam
            factors = np.sqrt(typical[:, None, None].astype(np.float32) / flux)
            least = np.maximum(least, 0.5 / np.sqrt(typical)) if flat_field.whole else least
        _, first_row, rows = scan.sample()
        levels, sigmas = _by_level(sample, factors[:, None, first_row : first_row + rows])
        return cls(levels, np.maximum(sigmas, least[:, None]), factors)

    def at(self, bin_index: int, level: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The standard deviation of these pixels' amplitudes where they read about `level`."""
        sigma = np.interp(level, self.levels[bin_index], self.sigmas[bin_index])
        return np.asarray(sigma * self.factors[bin_index, rows, columns])


def _by_level(sample: Measurement, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    amplitude = amplitudes(sample.values, sample.valid)
    left, middle, right = amplitude[..., :-2], amplitude[..., 1:-1], amplitude[..., 2:]
    with np.errstate(invalid="ignore", over="ignore"):
        level, bend = (left + middle + right) / 3, (left - 2 * middle + right) / (np.sqrt(6) * factors[..., 1:-1])
    levels, sigmas = np.zeros((2, len(amplitude), _LEVELS))
    for index, known in enumerate(np.isfinite(bend)):
        if known.sum() >= 4 * _LEVELS:
            order = np.argsort(level[index][known])
            levels[index] = [part[len(part) // 2] for part in np.array_split(level[index][known][order], _LEVELS)]
            sigmas[index] = [robust_sigma(part) for part in np.array_split(bend[index][known][order], _LEVELS)]
    return levels, sigmas
