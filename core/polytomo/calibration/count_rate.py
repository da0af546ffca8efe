"""The counts that a pixel loses to dead time, and those that pile-up moves between its bins.

    n_b = m_b · exp(a_b·x + c·x²) − x · Σ_k (d_b + e_b·h_k) · m_k

m are the measured counts, n those at a vanishing rate, and x is the rate: Σm over that of the calibration's open beam.
h_k runs from −1 in the first bin to 1 in the last, since the sums of harder photons land in higher bins.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# Priors, as (mean, deviation). Scanners are run so that the open beam loses from nothing to a fifth of its counts.
_COMMON_LOSS = 0.05, 0.1
_BIN_LOSS = _CURVATURE = _SUMMED = 0.02
_INVERSE_STEPS = 6
_HIGHEST_RATE = 2.0  # The fit saw rates up to 1. Far beyond that, a faulty count would overflow the exponential.


@dataclass(frozen=True, eq=False)
class CountRateLoss:
    coefficients: np.ndarray  # (4, bin): a, c, d and e

    @staticmethod
    def parameter_count(bins: int) -> int:
        return 2 + 3 * bins

    @classmethod
    def from_parameters(cls, parameters: np.ndarray) -> Self:
        """From parameters whose prior is the standard normal distribution."""
        (common, curvature), (own, *summed) = parameters[:2], parameters[2:].reshape(3, -1)
        loss = _COMMON_LOSS[0] + _COMMON_LOSS[1] * common + _BIN_LOSS * own
        return cls(np.stack([loss, np.full_like(loss, _CURVATURE * curvature), *(_SUMMED * row for row in summed)]))

    def corrected(self, counts: np.ndarray, reference: float) -> np.ndarray:
        """Gives the counts (bin, …) at a vanishing rate. `reference` is the sum over the bins at the rate x = 1."""
        loss, curvature, summed, hardened = self.coefficients.astype(counts.dtype).reshape(
            4, -1, *[1] * (counts.ndim - 1)
        )
        total = counts.sum(axis=0)
        rate = (total / reference).clip(0, _HIGHEST_RATE)
        hard = np.tensordot(np.linspace(-1, 1, len(counts), dtype=counts.dtype), counts, axes=1)
        return np.asarray(counts * np.exp(rate * (loss + curvature * rate)) - rate * (summed * total + hardened * hard))

    def measured(self, counts: np.ndarray, reference: float) -> np.ndarray:
        """The inverse of `corrected`, by a fixed-point iteration that gains about a digit in each step."""
        measured = counts
        for _ in range(_INVERSE_STEPS):
            measured = measured + counts - self.corrected(measured, reference)
        return measured

    def lost_share(self, shares: np.ndarray) -> float:
        """The share of all counts that an open beam loses, whose bins hold these shares of them."""
        return float(1 - 1 / self.corrected(shares, 1.0).sum())
