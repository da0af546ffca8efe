"""A coarse copy of a slice, and a parallel-beam scan of it: enough to tell what the rays through each place crossed."""

import math

import numpy as np
from numpy.typing import NDArray

from polytomo.geometry import Grid

_SIDE = 64
_VIEWS = 64


class Thumbnail:
    """Pictures are (cell, channel) and scans are (ray, channel), in mm."""

    def __init__(self, grid: Grid) -> None:
        from scipy.sparse import csr_array

        cell_mm = max(n * voxel for n, voxel in zip(grid.shape[1:], grid.voxel_mm[1:], strict=True)) / _SIDE
        self.depth, *factors = (math.ceil(cell_mm / voxel - 1e-6) for voxel in grid.voxel_mm)
        self.factors = tuple(factors)
        coarse = grid.coarsened((1, *factors))
        self.shape = coarse.shape[1:]
        _, dy, dx = coarse.voxel_mm
        self._pitch = max(dy, dx)
        self._area = dy * dx
        self._columns = math.ceil(math.hypot(*self.shape)) + 3
        y, x = np.meshgrid(*(coarse.coordinates(axis) - coarse.center_mm[axis] for axis in (1, 2)), indexing="ij")
        angles = (np.arange(_VIEWS) + 0.5) * np.pi / _VIEWS
        column = (np.outer(x, np.cos(angles)) + np.outer(y, np.sin(angles))) / self._pitch + (self._columns - 1) / 2
        whole, part = np.divmod(column, 1)
        rays = (whole.astype(int) + self._columns * np.arange(_VIEWS))[..., None] + [0, 1]
        weights = np.stack([1 - part, part], axis=-1).astype(np.float32)
        rows = np.arange(0, rays.size + 1, 2 * _VIEWS)
        self._sample = csr_array((weights.ravel(), rays.ravel(), rows), shape=(x.size, _VIEWS * self._columns))
        gap = np.abs(np.subtract.outer(*[np.arange(self._columns)] * 2))
        ramp = np.where(gap == 0, 0.25, -(gap % 2) / np.square(np.pi * gap.clip(min=1)))
        self._ramp = (ramp * np.pi / self._pitch).astype(np.float32)

    def project(self, picture: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.asarray(self._sample.T @ picture * np.float32(self._area / self._pitch))

    def mean_of_rays(self, scan: NDArray[np.float32]) -> NDArray[np.float32]:
        """At each cell, the mean over the rays through it."""
        return np.asarray(self._sample @ scan / np.float32(_VIEWS))

    def reconstruct(self, scan: NDArray[np.float32]) -> NDArray[np.float32]:
        """Filtered back-projection."""
        return self.mean_of_rays((self._ramp @ scan.reshape(_VIEWS, self._columns, -1)).reshape(scan.shape))
