"""Fitting material paths to each ray's own bins: one small least-squares problem per ray, for arrays or tensors."""

from collections.abc import Sequence
from typing import Any

from polytomo.physics.spectral import Array

_ROUNDING = 1e-6  # a few units in the last place of float32


def weighted_step(
    slopes: Array, weights: Array, residuals: Array, ridge: Sequence[Any], pull: Any = None
) -> list[Array]:
    """Solves (JᵀWJ + Λ) δ = JᵀW r + pull for every ray, and gives δ by material.

    `slopes` J are (bin, material, …), `weights` W and `residuals` r are (bin, …), and `ridge` is Λ's diagonal. The
    elimination is written out over whole arrays of rays, which is many times faster than a batch of tiny solves.
    """
    count = slopes.shape[1]
    weighted = slopes * weights[:, None]
    normal = [[(weighted[:, i] * slopes[:, j]).sum(0) for j in range(i + 1)] for i in range(count)]
    right = [(weighted[:, i] * residuals).sum(0) + (0 if pull is None else pull[i]) for i in range(count)]
    for i in range(count):
        # Rounding must not leave a pivot at or under zero where the bins cannot tell two materials apart.
        normal[i][i] = normal[i][i] * (1 + _ROUNDING) + ridge[i]
    for k in range(count):
        for i in range(k + 1, count):
            factor = normal[i][k] / normal[k][k]
            right[i] = right[i] - factor * right[k]
            for j in range(k + 1, i + 1):
                normal[i][j] = normal[i][j] - factor * normal[j][k]
    for k in reversed(range(count)):
        right[k] = (right[k] - sum(normal[i][k] * right[i] for i in range(k + 1, count))) / normal[k][k]
    return right
