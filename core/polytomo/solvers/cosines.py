"""Filtering slices in their cosine modes (DCT-II), on any device.

Unlike Fourier modes, cosines do not wrap round, and so do not ring where opposite edges differ. Small slices are
quickest by matrix products. Large ones go by Fourier transforms, after Makhoul, "A fast cosine transform in one and
two dimensions".
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

LARGEST_BY_MATRIX = 280**2
CACHED_VALUES = 2**18  # at a time on a CPU, which a core keeps in its cache
GPU_VALUES = 2**23  # at a time on a GPU, which keeps it busy


class CosineFilter:
    """`gain(fy, fx)` takes a column and a row of frequencies, in cycles per voxel."""

    def __init__(self, ny: int, nx: int, gain: Callable[[Tensor, Tensor], Tensor], device: torch.device) -> None:
        self._shape = (ny, nx)
        self._by_matrix = ny * nx <= LARGEST_BY_MATRIX
        fy, fx = ((torch.arange(count) if self._by_matrix else _modes(count)) / (2 * count) for count in (ny, nx))
        self._gain = gain(fy[:, None], fx).to(device)
        self._rows, self._columns = ((_matrix if self._by_matrix else _turns)(count).to(device) for count in (ny, nx))

    def __call__(self, x: Tensor) -> Tensor:
        """Filter in place a dense (..., y, x)."""
        rows = self._rows
        columns = self._columns
        ny, nx = self._shape
        for block in x.view(-1, ny, nx).split(max(1, (CACHED_VALUES if x.is_cpu else GPU_VALUES) // (ny * nx))):
            if self._by_matrix:
                torch.matmul(rows.T @ (rows @ block @ columns.T).mul_(self._gain), columns, out=block)
                continue
            modes = _analysed(_analysed(block.mT, rows).mT, columns).mul_(self._gain)
            across = block.new_empty(len(block), modes.shape[1], nx)
            _synthesise(modes, columns, across)
            _synthesise(across.mT.contiguous(), rows, block.mT)
        return x


@lru_cache(maxsize=4)
def _matrix(count: int) -> Tensor:
    basis = np.cos(np.pi * np.arange(count)[:, None] * (np.arange(count) + 0.5) / count)
    return torch.from_numpy((basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32))


def _turns(count: int) -> Tensor:
    return torch.from_numpy(np.exp(-0.5j * np.pi * np.arange(count // 2 + 1) / count).astype(np.complex64))


def _modes(count: int) -> Tensor:
    """The mode in each place of `_analysed`: a real part holds mode k, and its imaginary part mode `count` − k."""
    low = torch.arange(count // 2 + 1)
    return torch.stack([low, count - low], dim=1).flatten()


def _analysed(x: Tensor, turns: Tensor) -> Tensor:
    """Return the cosine modes along the last axis."""
    folded = x.new_empty(x.shape)
    half = (x.shape[-1] + 1) // 2
    folded[..., :half] = x[..., ::2]
    folded[..., half:] = x[..., 1::2].flip(-1)
    return torch.view_as_real(torch.fft.rfft(folded).mul_(turns)).flatten(-2)


def _synthesise(modes: Tensor, turns: Tensor, out: Tensor) -> None:
    spectrum = torch.view_as_complex(modes.unflatten(-1, (-1, 2)))
    half = (out.shape[-1] + 1) // 2
    folded = torch.fft.irfft(spectrum.mul_(turns.conj()), out.shape[-1])
    out[..., ::2] = folded[..., :half]
    out[..., 1::2] = folded[..., half:].flip(-1)
