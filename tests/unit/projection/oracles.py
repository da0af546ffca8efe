"""Measures of agreement."""

import numpy as np
import torch


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(len(shape) + sum(shape)))


def difference(found, wanted):
    return float(np.linalg.norm(np.asarray(found) - np.asarray(wanted)) / max(np.linalg.norm(wanted), 1e-30))


def mismatch(projector, bins=1):
    """Between ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ for noise, over the size of their terms. Positive values would hide much."""
    x, y = noise(bins, *projector.volume.shape), noise(bins, *projector.geometry.shape)
    there, back = projector.forward(x).double() * y, projector.adjoint(y).double() * x
    return float((there.sum() - back.sum()).abs() / (there.norm() + back.norm() + 1e-3))
