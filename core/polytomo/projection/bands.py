"""The projector of a detector with uneven pixels, from kernels for even ones.

Each band of evenly spaced rows has kernels of its own, and a large border pixel is the mean of several rays.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry
from polytomo.projection.backend import Pair

PairMaker = Callable[[Geometry], Pair]


def by_bands(pair_of: PairMaker, geometry: Geometry, voxels: tuple[int, ...]) -> Pair:
    """Return the projector of any geometry, given a maker of projectors for evenly spaced rows."""
    if not geometry.detector.even:
        return _BandedPair(pair_of, geometry, voxels)
    bordered = any(tile.border_pixel_mm for tile in geometry.detector.tiles)
    return _BorderedPair(pair_of, geometry) if bordered else pair_of(geometry)


class _BorderedPair:
    """Without its further rays, the voxels that only a border pixel covers would go unseen."""

    def __init__(self, pair_of: PairMaker, geometry: Geometry) -> None:
        detector = geometry.detector
        height, width = geometry.detector.pixel_mm
        borders = [tile.border_pixel_mm or detector.pixel_mm for tile in detector.tiles]
        tall = max(border[0] for border in borders) if detector.rows == 1 else height
        self._rows = max(1, round(tall / height))
        height = tall / self._rows
        tiles = []
        rays = []
        for tile, (_, wide) in zip(detector.tiles, borders, strict=True):
            count = max(1, int(wide / width + 1e-6)) if tile.columns > 1 else 1
            outermost = width + count * (wide - count * width)  # It keeps the rays' mean at the pixel's centre.
            columns = tile.columns + 2 * (count - 1)
            tiles.append(replace(tile, columns=columns, rows=None, border_pixel_mm=(height, outermost)))
            rays += [count if column in (0, tile.columns - 1) else 1 for column in range(tile.columns)]
        finer = replace(detector, rows=detector.rows * self._rows, columns=sum(rays))
        finer = replace(finer, pixel_mm=(height, width), tiles=tuple(tiles))
        self._pair = pair_of(replace(geometry, detector=finer, rows=geometry.rows * self._rows))
        self._columns = detector.columns
        self._owners = torch.from_numpy(np.repeat(np.arange(detector.columns), rays))
        self._shares = torch.from_numpy(1 / np.repeat(rays, rays) / self._rows).float()

    def forward(self, volume: Tensor) -> Tensor:
        rays = self._pair.forward(volume).unflatten(2, (-1, self._rows)).sum(dim=3).mul_(self._shares.to(volume.device))
        return rays.new_zeros(*rays.shape[:3], self._columns).index_add_(3, self._owners.to(volume.device), rays)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        rays = sinogram.index_select(3, self._owners.to(sinogram.device)).mul_(self._shares.to(sinogram.device))
        return self._pair.adjoint(rays.repeat_interleave(self._rows, dim=2))


class _Part(NamedTuple):
    """A band's pair. Each index is (view, row) for its rays that are wanted: in its own sinogram, and in the whole."""

    pair: Pair
    shape: tuple[int, int, int]
    own: tuple[Tensor, Tensor]
    whole: tuple[Tensor, Tensor]


class _BandedPair:
    def __init__(self, pair_of: PairMaker, geometry: Geometry, voxels: tuple[int, ...]) -> None:
        self._rays = geometry.shape
        self._voxels = voxels
        self._parts = []
        for band, views, rows in geometry.bands():
            wanted = torch.from_numpy((rows >= 0) & (rows < geometry.rows))
            view, row = wanted.nonzero(as_tuple=True)
            whole = torch.from_numpy(views)[view], torch.from_numpy(rows)[view, row]
            self._parts.append(_Part(by_bands(pair_of, band, voxels), band.shape, (view, row), whole))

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
