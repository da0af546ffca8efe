"""Penalties on the differences between neighbouring voxels, each written as R(x) = max over p of ⟨p, Dx⟩ − R*(p).

A solver needs only D, its transpose, a bound on ‖D‖² and the proximal step of R*. The definitions are those of
Wang et al., "Uconnect: Synergistic Spectral CT Reconstruction with U-Nets Connecting the Energy Bins".
Volumes are (bin, z, y, x) and duals (direction, bin, z, y, x). Differences across the volume's faces are zero.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from polytomo.geometry import Grid

Offset = tuple[int, int, int]
_AXES: list[Offset] = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
_DIAGONALS: list[Offset] = [(0, 1, 1), (0, 1, -1)]
_VOXELS_AT_ONCE_ON_CPU = 2**14  # the nuclear norm's matrices take 600 bytes per voxel
_VOXELS_AT_ONCE_ON_GPU = 2**17


class TotalVariation:
    """Σ ‖∇x‖ over voxels and bins. Differences are per the in-plane voxel's length, so thick slices count less."""

    def __init__(self, grid: Grid, offsets: Sequence[Offset] = _AXES) -> None:
        unit = math.sqrt(grid.voxel_mm[1] * grid.voxel_mm[2])
        self.offsets = [o for o in offsets if all(abs(step) < count for step, count in zip(o, grid.shape, strict=True))]
        lengths = (math.hypot(*(step * mm for step, mm in zip(o, grid.voxel_mm, strict=True))) for o in self.offsets)
        self.gains = [unit / length for length in lengths]

    @property
    def norm_squared(self) -> float:
        return 4 * sum(gain**2 for gain in self.gains)

    def zero_dual(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(self.offsets), *x.shape)

    def add_differences(self, dual: Tensor, x: Tensor, factor: float = 1.0) -> None:
        """dual += factor · Dx"""
        for part, offset, gain in zip(dual, self.offsets, self.gains, strict=True):
            here, there = _pairs(offset)
            part[here].add_(x[there], alpha=factor * gain).sub_(x[here], alpha=factor * gain)

    def add_transpose(self, x: Tensor, dual: Tensor, factor: float = 1.0) -> None:
        """x += factor · Dᵀ dual"""
        for part, offset, gain in zip(dual, self.offsets, self.gains, strict=True):
            here, there = _pairs(offset)
            x[there].add_(part[here], alpha=factor * gain)
            x[here].sub_(part[here], alpha=factor * gain)

    def project(self, dual: Tensor, step: Tensor | float) -> None:
        """The proximal step of `step` · R*, in place."""
        dual.mul_(_dot(dual, dual).clamp_(min=1).rsqrt_())


class JointVariation(TotalVariation):
    """Σ over voxels of the norm of all bins' gradients together: an edge in one bin makes it cheap in the others."""

    def project(self, dual: Tensor, step: Tensor | float) -> None:
        flat = dual.flatten(0, 1)
        dual.mul_(_dot(flat, flat).clamp_(min=1).rsqrt_())


class NuclearVariation(TotalVariation):
    """Σ over voxels of the singular values of the bins' gradients: edges that run the same way are cheap."""

    def project(self, dual: Tensor, step: Tensor | float) -> None:
        """Caps the singular values at 1, as f(P Pᵀ) P with f(λ) = min(1, λ^−½), a band of a slice at a time."""
        rows = max(1, (_VOXELS_AT_ONCE_ON_CPU if dual.is_cpu else _VOXELS_AT_ONCE_ON_GPU) // dual.shape[-1])
        for plane in (band for whole in dual.unbind(2) for band in whole.split(rows, dim=2)):
            gram = torch.stack([torch.stack([_dot(a, b) for b in plane]) for a in plane])
            cap = _capping_matrix(gram.double()).float()
            plane.copy_(torch.stack([_dot(row[:, None], plane) for row in cap]))


class Huber(TotalVariation):
    """Σ ψ(difference) over eight neighbours in plane and two along z; ψ(t) is t²/2δ up to δ, and |t| − δ/2 beyond."""

    def __init__(self, grid: Grid, delta: float) -> None:
        super().__init__(grid, _AXES + _DIAGONALS)
        self._delta = delta

    def project(self, dual: Tensor, step: Tensor | float) -> None:
        dual.div_(1 + step * self._delta).clamp_(-1, 1)


class DirectionalVariation(TotalVariation):
    """Σ ‖(I − ξξᵀ)∇x‖, where ξ = η ∇g / √(‖∇g‖² + ε²): edges that the guide g (1, z, y, x) has are cheap."""

    def __init__(self, grid: Grid, guide: Tensor, eta: float, epsilon: float) -> None:
        super().__init__(grid)
        self._edges = self.zero_dual(guide)
        super().add_differences(self._edges, guide)
        self._edges.mul_(_dot(self._edges, self._edges).add_(epsilon**2).rsqrt_().mul_(eta))

    def add_differences(self, dual: Tensor, x: Tensor, factor: float = 1.0) -> None:
        for index in range(len(x)):
            gradient = self.zero_dual(x[index : index + 1])
            super().add_differences(gradient, x[index : index + 1], factor)
            dual[:, index : index + 1] += self._deflect(gradient)

    def add_transpose(self, x: Tensor, dual: Tensor, factor: float = 1.0) -> None:
        for index in range(len(x)):
            super().add_transpose(x[index : index + 1], self._deflect(dual[:, index : index + 1]), factor)

    def _deflect(self, field: Tensor) -> Tensor:
        return torch.addcmul(field, self._edges, _dot(self._edges, field), value=-1)


def _pairs(offset: Offset) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The voxels that have a neighbour at `offset`, and those neighbours."""
    parts = {0: slice(None), 1: slice(None, -1), -1: slice(1, None)}
    return (slice(None), *(parts[step] for step in offset)), (slice(None), *(parts[-step] for step in offset))


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Over the first axis, without a temporary of the full size."""
    total = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=True):
        total.addcmul_(a, b)
    return total


def _capping_matrix(gram: Tensor) -> Tensor:
    """f(G) for symmetric matrices (n, n, ...) with n ≤ 3, as the polynomial that equals f at G's eigenvalues.

    A batched eigendecomposition would take a hundred times as long.
    """
    size = len(gram)
    gram = torch.nn.functional.pad(gram, (0, 0, 0, 0, 0, 3 - size, 0, 3 - size))
    eye = torch.eye(3).to(gram)[:, :, None, None]
    low, middle, high = _eigenvalues(gram, eye)
    # Eigenvalues that coincide are moved apart, so that the divided differences keep their digits.
    middle = torch.maximum(middle, low + 1e-6 * high.clamp(min=1))
    high = torch.maximum(high, middle + 1e-6 * high.clamp(min=1))
    f_low, f_middle, f_high = (value.clamp(min=1).rsqrt_() for value in (low, middle, high))
    upper = (f_high - f_middle) / (high - middle)
    lower = (f_middle - f_low) / (middle - low)
    inner = upper * eye + (upper - lower) / (high - low) * (gram - middle * eye)
    return (f_high * eye + _dot((gram - high * eye)[:, :, None], inner[:, None]))[:size, :size]


def _eigenvalues(gram: Tensor, eye: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In rising order, by the trigonometric solution of the characteristic cubic."""
    mean = (gram[0, 0] + gram[1, 1] + gram[2, 2]) / 3
    centred = gram - mean * eye
    spread = (_dot(centred.flatten(0, 1), centred.flatten(0, 1)) / 6).sqrt_().clamp_(min=1e-6)
    (a, b, c), (_, d, e), (_, _, f) = centred / spread
    angle = ((a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)) / 2).clamp_(-1, 1).acos_() / 3
    high = mean + 2 * spread * angle.cos()
    low = mean + 2 * spread * (angle + 2 * math.pi / 3).cos()
    return low, 3 * mean - low - high, high
