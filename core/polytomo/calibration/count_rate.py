"""The counts that a pixel loses to dead time, and those that pile-up moves between its bins.

    x = y · exp(−p·τ·y) / (1 + (1 − p)·τ·y)
    n_b = m_b · exp(a_b·y + c_b·y²) − y · Σ_k (d_b + f_b·y + e_b·h_k) · m_k

x is the measured rate, and y the rate that the dead time τ leaves of it. Both are in units of the counts of the
calibration's usual pixel in the open beam. The detector is paralysable for p = 1, and not at all for p = 0. m are the
measured counts times y/x, and n those at a vanishing rate. h_k runs from −1 in the first bin to 1 in the last, since
the sums of harder photons land in higher bins.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

ROWS = 8
ROWS_OF_VERSION_1 = 4
# Priors, as (mean, deviation), at the open beam's highest rate. Its pixels lose from nothing to half of their counts.
_PULSES_PER_DEAD_TIME = 0.05, 0.2
_PARALYSABLE = 0.7, 0.4
_BIN_LOSS = _CURVATURE = _SUMMED = 0.02
_MOVED_PER_PULSE = 0.2  # The deviations grow by this times the pulses in a dead time, or their square for c and f.
_INVERSE_STEPS = 12
_HIGHEST_RATE = 2.0  # times the highest that the fit saw. Far beyond it, a faulty count would overflow the exponential.
_TABLE_RATES = 1024


@dataclass(frozen=True, eq=False)
class CountRateLoss:
    # (8, bin): a, c, d, e and f; then τ, p and the highest y, alike in all bins. Version 1 has only the first four.
    coefficients: np.ndarray

    @staticmethod
    def parameter_count(bins: int) -> int:
        return 3 + 5 * bins

    @classmethod
    def from_parameters(cls, parameters: np.ndarray, brightest: float = 1.0) -> Self:
        """From parameters whose prior is the standard normal distribution, for an open beam's rates x up to this."""
        pulses = np.clip(_PULSES_PER_DEAD_TIME[0] + _PULSES_PER_DEAD_TIME[1] * parameters[0], -0.2, 0.95)
        paralysable = np.clip(_PARALYSABLE[0] + _PARALYSABLE[1] * parameters[1], -1, 1.4)
        rate = brightest / _counted_share(pulses, paralysable)
        spreads = np.hypot([_BIN_LOSS, _SUMMED, _SUMMED], _MOVED_PER_PULSE * pulses)
        first, second = np.split(parameters[3:].reshape(5, -1), [3])
        loss, summed, hardened = first * spreads[:, None] / rate
        own_curvature, tripled = _MOVED_PER_PULSE * second * (pulses / rate) ** 2
        curvature = _CURVATURE * parameters[2] / rate**2 + own_curvature
        rows = loss, curvature, summed, hardened, tripled, pulses / rate, paralysable, _HIGHEST_RATE * rate
        return cls(np.stack(np.broadcast_arrays(*rows)))

    def corrected(self, counts: np.ndarray, reference: float) -> np.ndarray:
        """Gives the counts (bin, …) at a vanishing rate. `reference` is the sum over the bins at the rate x = 1."""
        if self._dead_time[0]:
            counts = counts * np.interp(counts.sum(axis=0) / reference, *self._gains).astype(counts.dtype)
        return self._without_pile_up(counts, reference)

    def measured(self, counts: np.ndarray, reference: float) -> np.ndarray:
        """The inverse of `corrected`. Pile-up is inverted by a fixed-point iteration."""
        piled = counts
        for _ in range(_INVERSE_STEPS):
            piled = piled + counts - self._without_pile_up(piled, reference)
        dead_time, paralysable, highest = self._dead_time
        pulses = dead_time * (piled.sum(axis=0) / reference).clip(0, highest)
        return np.asarray(piled * _counted_share(pulses, paralysable))

    def lost_share(self, shares: np.ndarray, rate: float = 1.0) -> float:
        """The share of all counts that an open beam loses at the `rate` x, whose bins hold these shares of them."""
        return float(1 - rate / self.corrected(rate * shares, 1.0).sum())

    def _without_pile_up(self, counts: np.ndarray, reference: float) -> np.ndarray:
        per_bin = self._all_coefficients[:5].astype(counts.dtype)
        loss, curvature, summed, hardened, tripled = per_bin.reshape(len(per_bin), -1, *[1] * (counts.ndim - 1))
        total = counts.sum(axis=0)
        rate = (total / reference).clip(0, self._dead_time[2])
        hard = np.tensordot(np.linspace(-1, 1, len(counts), dtype=counts.dtype), counts, axes=1)
        moved = rate * ((summed + tripled * rate) * total + hardened * hard)
        return np.asarray(counts * np.exp(rate * (loss + curvature * rate)) - moved)

    @cached_property
    def _all_coefficients(self) -> np.ndarray:
        absent = np.array([0, 0, 0, _HIGHEST_RATE])[: ROWS - len(self.coefficients), None]
        return np.r_[self.coefficients, absent.repeat(self.coefficients.shape[1], axis=1)]

    @cached_property
    def _dead_time(self) -> list[float]:
        """τ, p and the highest y."""
        return list(map(float, self._all_coefficients[5:, 0]))

    @cached_property
    def _gains(self) -> tuple[np.ndarray, np.ndarray]:
        """A table of y/x over x, up to the rate at which the detector counts the most."""
        dead_time, paralysable, highest = self._dead_time
        rates = np.linspace(0, highest, _TABLE_RATES)
        counted = _counted_share(dead_time * rates, paralysable)
        rising = 1 + np.argmin(np.r_[np.diff(rates * counted) > 0, False])
        return (rates * counted)[:rising], 1 / counted[:rising]


def _counted_share(pulses: np.ndarray, paralysable: float) -> np.ndarray:
    """Return x/y for so many `pulses` in a dead time."""
    return np.asarray(np.exp(-paralysable * pulses) / np.maximum(1 + (1 - paralysable) * pulses, 0.1))
