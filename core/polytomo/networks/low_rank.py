"""Singular-value thresholding that can be trained through, after Chen et al., "SOUL-Net: A Sparse and Low-Rank
Unrolling Network for Spectral CT Image Reconstruction".

The exact gradient of singular vectors holds 1/(σᵢ² − σⱼ²), which has no bound as two singular values meet. A Taylor
series in σⱼ/σᵢ stands in for it: exact where they are far apart, and finite where they are equal.
"""

from typing import Any

import torch
from torch import Tensor

ORDER = 9
_EPSILON = 1e-8  # added to each σ²


def thresholded(x: Tensor, share: Tensor, order: int = ORDER) -> Tensor:
    """Matrices (batch, bin, voxel) with each singular value lowered by `share` of their largest, or to nothing."""
    values, vectors = _Decomposition.apply(x, order)
    kept = torch.relu(1 - share * values[:, :1] / values)
    return ((vectors * kept[:, None]) @ vectors.mT).to(x.dtype) @ x


class _Decomposition(torch.autograd.Function):
    """The singular values, largest first, and the bins' singular vectors as columns, from the small matrix XXᵀ."""

    @staticmethod
    def forward(context: Any, x: Tensor, order: int) -> tuple[Tensor, Tensor]:
        squares, vectors = torch.linalg.eigh((x @ x.mT).double())
        values = (squares.flip(1).clamp(min=0) + _EPSILON).sqrt()
        vectors = vectors.flip(2)
        context.save_for_backward(x, values, vectors)
        context.order = order
        return values, vectors

    @staticmethod
    def backward(context: Any, of_values: Tensor, of_vectors: Tensor) -> tuple[Tensor, None]:
        x, values, vectors = context.saved_tensors
        turning = _inverse_gaps(values, context.order).mT * (vectors.mT @ of_vectors)
        inner = turning + turning.mT + torch.diag_embed(of_values / values)
        return (vectors @ inner @ vectors.mT).to(x.dtype) @ x, None


def _inverse_gaps(values: Tensor, order: int) -> Tensor:
    """The paper's K: (batch, i, j) is 1/(σᵢ² − σⱼ²) as a series, and 0 on the diagonal."""
    larger = values[:, :, None]
    smaller = values[:, None, :]
    ratio = (smaller / larger).clamp(max=1)
    series = torch.ones_like(larger)
    for _ in range(order):
        series = 1 + ratio * series
    upper = (series / (larger * (larger + smaller))).triu(1)
    return upper - upper.mT
