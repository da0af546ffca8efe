"""A scan's noise in amplitudes, exp(−p/2), in which counting noise is the same at any depth."""

from dataclasses import dataclass

import numpy as np

from polytomo.scan import Measurement, Scan

MAD_TO_SIGMA = 1.4826
_LEVELS = 6
_LEAST = 0.002  # So that rounding, or the curvature of a noise-free scan, is not taken for a fault.


def amplitudes(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """NaN where not valid."""
    amplitude = values * np.float32(-0.5)
    with np.errstate(over="ignore"):
        np.exp(amplitude, out=amplitude)
    if not valid.all():
        amplitude[~valid] = np.nan
    return amplitude


def robust_sigma(values: np.ndarray) -> float:
    """Of values that scatter about zero; NaNs are skipped."""
    known = np.abs(values[np.isfinite(values)])
    return MAD_TO_SIGMA * float(np.median(known)) if len(known) else 0.0


@dataclass(frozen=True)
class Noise:
    """Measured by level, since a detector may add noise of its own, or the scan may not be of counts."""

    levels: np.ndarray  # (bin, level): rising amplitudes
    sigmas: np.ndarray  # (bin, level): at a pixel of typical flux
    factors: np.ndarray  # (bin, row, column): each pixel's noise over that of a typical one

    @classmethod
    def measure(cls, scan: Scan) -> "Noise":
        flat_field = scan.flat_field
        factors, least = np.broadcast_to(np.float32(1), flat_field.usable.shape), np.full(scan.bins, _LEAST)
        if (flux := flat_field.open_beam) is not None:
            typical = np.array([np.median(f[usable]) for f, usable in zip(flux, flat_field.usable, strict=True)])
            factors = np.sqrt(typical[:, None, None] / flux).astype(np.float32)
            least = np.maximum(least, 0.5 / np.sqrt(typical)) if flat_field.whole else least
        views, first_row, rows = scan.sample()
        levels, sigmas = _by_level(scan.read(views, first_row, rows), factors[:, None, first_row : first_row + rows])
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
