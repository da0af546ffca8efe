"""Least squares with non-negative amounts, for every voxel at once.

With few materials every subset can be tried. The best subset whose amounts are all non-negative is the exact
non-negative solution. Charging for each material in a subset turns that into model selection, which matters in noise:
plain clipping keeps every upward error of an absent material, so that bone and water would read as some iodine.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

_VOXELS_AT_ONCE = 2**15


class Unmixer:
    """Solves `matrix @ amounts = values` for a matrix (channel, material) that has been whitened."""

    def __init__(self, matrix: NDArray[np.float64]) -> None:
        self._count = matrix.shape[1]
        self._subsets = []
        for size in range(1, min(matrix.shape) + 1):
            for subset in map(list, combinations(range(self._count), size)):
                frame, triangle = np.linalg.qr(matrix[:, subset])
                if np.linalg.matrix_rank(triangle, rtol=1e-9) == size:
                    self._subsets.append((subset, frame.T, np.linalg.inv(triangle)))

    def solve(self, values: NDArray[np.float32], charges: NDArray[np.float32]) -> NDArray[np.float32]:
        """Amounts (material, ...) for values (channel, ...). Using a material adds its charge to the squared misfit."""
        flat = values.reshape(len(values), -1)
        costs = charges.reshape(self._count, -1)
        parts = [slice(start, start + _VOXELS_AT_ONCE) for start in range(0, flat.shape[1], _VOXELS_AT_ONCE)]
        amounts = [self._solve(flat[:, part].astype(float), costs[:, part]) for part in parts]
        return np.concatenate(amounts, axis=1, dtype=np.float32).reshape(self._count, *values.shape[1:])

    def _solve(self, values: NDArray[np.float64], charges: NDArray[np.float32]) -> NDArray[np.float64]:
        best_gain = np.zeros(values.shape[1])
        best = np.zeros((self._count, values.shape[1]))
        for subset, frame, inverse in self._subsets:
            explained = frame @ values
            amounts = np.zeros_like(best)
            amounts[subset] = inverse @ explained
            gain = np.einsum("cv,cv->v", explained, explained) - charges[subset].sum(axis=0)
            better = (gain > best_gain) & (amounts.min(axis=0) >= 0)
            best_gain = np.where(better, gain, best_gain)
            best = np.where(better, amounts, best)
        return best
