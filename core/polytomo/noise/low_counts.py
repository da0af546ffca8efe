"""Taking out the bias of the logarithm of a few counts.

For a Poisson count N of mean λ, ln(N + ½) is too large by b(λ): 0.07 at 1.5 counts, and 0.25 at 0.8. Let S be the sum
of n like rays. Given S, each count is binomial, and ln(S + ½) has no bias to speak of. So

    E[ln(N + ½) | S] − ln((S + ½) / n)

estimates b(λ) without bias. It needs only the counts, so it holds whatever was added to the line integrals later.
"""

from functools import cache

import numpy as np

from polytomo.noise.neighbours import box_sum
from polytomo.scan.measurement import view_parts

_HALF_WIDTH = 4  # columns; a detector of one row then still sums nine rays
_NEGLIGIBLE_FROM = 12  # counts per ray, where the bias is under 0.001


def remove_log_bias(values: np.ndarray, counts: np.ndarray, valid: np.ndarray) -> None:
    """Correct the line integrals (bin, view, row, column) in place. `counts` is 0 where a ray is not `valid`."""
    rays = min(3, values.shape[2]) * (2 * _HALF_WIDTH + 1)
    table = _bias_table(rays)
    for views in view_parts(values.shape):
        known = valid[:, views]
        sums = box_sum(counts[:, views], _HALF_WIDTH) * rays / box_sum(known.astype(np.float32), _HALF_WIDTH).clip(1)
        values[:, views] += table[np.rint(sums).clip(0, len(table) - 1).astype(np.intp)] * known


@cache
def _bias_table(rays: int) -> np.ndarray:
    """Return the estimate of b for each sum of so many rays."""
    sums = np.arange(_NEGLIGIBLE_FROM * rays)
    logarithms, chances, means = np.log(sums + 0.5), (sums == 0).astype(float), []
    for _ in sums:  # each further photon falls on this ray with the chance 1/n
        means.append(chances @ logarithms)
        chances = chances * (1 - 1 / rays) + np.roll(chances, 1) / rays
    return np.append(means - np.log((sums + 0.5) / rays), 0).astype(np.float32)
