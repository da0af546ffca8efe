"""The projector of a detector whose rows are unevenly spaced: one pair of kernels for each band of even rows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from polytomo.geometry import Geometry
from polytomo.projection.backend import Pair


def by_bands(pair_of: Callable[[Geometry], Pair], geometry: Geometry, voxels: tuple[int, ...]) -> Pair:
    """Return the projector of any geometry, given a maker of projectors for evenly spaced rows."""
    return pair_of(geometry) if geometry.detector.even else _BandedPair(pair_of, geometry, voxels)


class _Part(NamedTuple):
    """A band's pair. Each index is (view, row) for its rays that are wanted: in its own sinogram, and in the whole."""

    pair: Pair
    shape: tuple[int, int, int]
    own: tuple[Tensor, Tensor]
    whole: tuple[Tensor, Tensor]


class _BandedPair:
    def __init__(self, pair_of: Callable[[Geometry], Pair], geometry: Geometry, voxels: tuple[int, ...]) -> None:
        self._rays = geometry.shape
        self._voxels = voxels
        self._parts = []
        for band, views, rows in geometry.bands():
            wanted = torch.from_numpy((rows >= 0) & (rows < geometry.rows))
            view, row = wanted.nonzero(as_tuple=True)
            whole = torch.from_numpy(views)[view], torch.from_numpy(rows)[view, row]
            self._parts.append(_Part(pair_of(band), band.shape, (view, row), whole))

    def forward(self, volume: Tensor) -> Tensor:
        out = volume.new_zeros(len(volume), *self._rays)
        for part in self._parts:
            out[:, *part.whole] = part.pair.forward(volume)[:, *part.own]
        return out

    def adjoint(self, sinogram: Tensor) -> Tensor:
        out = sinogram.new_zeros(len(sinogram), *self._voxels)
        for part in self._parts:
            values = sinogram.new_zeros(len(sinogram), *part.shape)
            values[:, *part.own] = sinogram[:, *part.whole]
            out += part.pair.adjoint(values)
        return out
