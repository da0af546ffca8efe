"""The ASTRA Toolbox as a back end. Its back-projector is voxel-driven, and so only nearly the transpose."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.astra.calls import require_gpu
from polytomo.projection.astra.facets import facets_of
from polytomo.projection.astra.planar import PlanarPair, level
from polytomo.projection.astra.solid import SolidPair
from polytomo.projection.out_of_memory import in_smaller_blocks

MOST_VIEWS = 2048  # of ASTRA's in one call: every GPU's textures are at least so deep
MOST_RAYS = 2**26  # in one call, which bounds its buffer and its texture to 256 MB each
MOST_HALVINGS = 8  # of the blocks, when memory runs out


def describes(geometry: Geometry, grid: Grid) -> bool:
    """Says whether ASTRA has such a geometry.

    It has none for fans that lean, nor for parallel rays on an arc. It also cannot start a ray within the grid.
    """
    if geometry.beam == "parallel":
        return geometry.detector.shape != "arc"
    beside = np.abs(geometry.source[:, :2] - grid.center_mm[:0:-1])
    if (beside < np.multiply(grid.shape, grid.voxel_mm)[:0:-1] / 2).all(axis=1).any():
        return False
    return geometry.beam == "cone" or level(geometry)


class _Block(NamedTuple):
    pair: PlanarPair | SolidPair
    views: Tensor
    columns: slice
    slab: slice


class AstraPair:
    """It works in blocks of views, each with the slices that it sees, and keeps their geometries for the next call."""

    def __init__(self, geometry: Geometry, grid: Grid, device: torch.device) -> None:
        require_gpu(device)
        self._geometry, self._grid, self._device = geometry, grid, device
        self._facets = facets_of(geometry.detector)
        self._low, self._high = _slices_seen(geometry, grid)
        self._halvings = 0
        self._blocks = list(self._cut())

    def forward(self, volume: Tensor) -> Tensor:
        return self._retried(partial(self._forward, volume))

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self._retried(partial(self._adjoint, sinogram))

    def _retried(self, work: Callable[[], Tensor]) -> Tensor:
        def attempt(halvings: int) -> Tensor:
            if halvings != self._halvings:
                self._halvings = halvings
                self._blocks = list(self._cut())
            return work()

        return in_smaller_blocks(attempt, MOST_HALVINGS, self._halvings)

    def _forward(self, volume: Tensor) -> Tensor:
        out = volume.new_zeros(len(volume), *self._geometry.shape)
        for pair, views, columns, slab in self._blocks:
            for voxels, rays in zip(volume, out, strict=True):
                rays[views, :, columns] += pair.forward(voxels[slab])
        return out

    def _adjoint(self, sinogram: Tensor) -> Tensor:
        out = sinogram.new_zeros(len(sinogram), *self._grid.shape)
        for pair, views, columns, slab in self._blocks:
            for voxels, rays in zip(out, sinogram, strict=True):
                voxels[slab] += pair.adjoint(rays[views, :, columns])
        return out

    def _cut(self) -> Iterator[_Block]:
        make = PlanarPair if self._geometry.beam == "fan" else SolidPair
        depth = max(1, -(-self._grid.shape[0] >> self._halvings))
        for views in self._view_blocks():
            geometry, index = self._geometry[views], torch.from_numpy(views).to(self._device)
            stop = int(self._high[views].max())
            for start in range(int(self._low[views].min()), stop, depth):
                slab = slice(start, min(stop, start + depth))
                for facets in self._facets:
                    pair = make(geometry, self._grid.slab(slab.start, slab.stop), facets, self._device)
                    yield _Block(pair, index, facets.columns, slab)

    def _view_blocks(self) -> Iterator[np.ndarray]:
        """Yields blocks of views from the bottom up, each sorted by direction.

        Along a helix a block ends where its slices would double, since each view visits them all. ASTRA launches its
        kernels anew wherever the main axis changes from one view to the next, which the sorting makes rare.
        """
        _, rows, columns = self._geometry.shape
        most = min(MOST_VIEWS // max(facets.count for facets in self._facets), MOST_RAYS // (rows * columns))
        left = np.flatnonzero(self._high > self._low)
        left = left[np.argsort(self._low[left], kind="stable")]
        seen = int(np.max(self._high - self._low))
        while len(left):
            near = int(np.searchsorted(self._low[left], self._low[left[0]] + seen, side="right"))
            views, left = np.split(left, [max(1, min(near, most >> self._halvings))])
            yield views[np.argsort(self._geometry.angles_deg[views] % 180, kind="stable")]


def _slices_seen(geometry: Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Bounds the slices in which each view's rays have a tap: the first, and the one after the last."""
    low, high = np.empty(geometry.views), np.empty(geometry.views)
    radius = float(np.hypot(*((np.array(grid.shape[1:]) + 2) * grid.voxel_mm[1:]))) / 2
    for views in np.array_split(np.arange(geometry.views), -(-geometry.views // 64)):
        source, source_step, pixel, pixel_step = geometry.columns(views)
        rows = np.array([-1.0, geometry.rows])[:, None, None, None]  # back-projection reaches a row further
        start, way = source + rows * source_step, pixel - source + rows * (pixel_step - source_step)
        run = np.maximum(np.hypot(way[..., 0], way[..., 1]), 1e-9)
        nearest = np.sum((grid.center_mm[:0:-1] - start[..., :2]) * way[..., :2], axis=-1) / run**2
        middle, rise = start[..., 2] + nearest * way[..., 2], radius * np.abs(way[..., 2]) / run
        low[views], high[views] = (middle - rise).min(axis=(0, 2)), (middle + rise).max(axis=(0, 2))
    first, last = ((edge - grid.origin_mm[0]) / grid.voxel_mm[0] for edge in (low, high))
    return np.clip(np.floor(first), 0, grid.shape[0]).astype(int), np.clip(last + 2, 0, grid.shape[0]).astype(int)
