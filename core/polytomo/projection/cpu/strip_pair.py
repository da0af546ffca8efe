"""The fast matched pair, for detectors whose columns stand upright or lean."""

from collections.abc import Iterator
from functools import partial
from operator import call
from typing import Any

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.projection.cpu import leaning, strips, upright
from polytomo.projection.cpu.lanes import WIDTH
from polytomo.projection.cpu.layout import lines, padded, shares, transpose
from polytomo.projection.footprint import WORKSPACE, slice_weights
from polytomo.projection.ray_table import FIELDS, FIRST, HEIGHT, LAST, PITCH, SPREAD, STEP, RayTable
from polytomo.runtime import in_parallel, threads

RUNS_PER_THREAD = 6  # of strips in a back-projection, since the middle strips take longer than the outer ones
MOST_BINS = 8  # more would push one another's sums out of the innermost cache


class StripPair:
    """It lays the arrays out for the kernels, in groups of bins and of views that fit the workspace."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._views, self._rows, self._columns = geometry.shape
        self._shape, rays = grid.shape, RayTable.of(geometry, grid)
        self._table, self._along_x, self._side, self._aperture = rays.fields, rays.along_x, rays.side, rays.aperture
        self._kernels = leaning if rays.leans else upright
        self._mixing = None if rays.leans else self._level_mixing()
        if self._mixing is not None:
            self._table[..., [HEIGHT, PITCH]] = 0, 1
            self._table[..., STEP] *= self._aperture
            self._aperture = 1.0

    def forward(self, volume: np.ndarray, out: np.ndarray) -> None:
        if self._mixing is None:
            return self._forward(volume, out)
        stack = np.matmul(self._mixing, volume.reshape(*volume.shape[:2], -1)).reshape(1, -1, *self._shape[1:])
        folded = np.empty((1, self._views, stack.shape[1], self._columns), np.float32)
        self._forward(stack, folded)
        out[:] = folded.reshape(self._views, len(volume), self._rows, -1).swapaxes(0, 1)

    def adjoint(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        if self._mixing is None:
            return self._adjoint(sinogram, out)
        folded = np.ascontiguousarray(sinogram.swapaxes(0, 1)).reshape(1, self._views, -1, self._columns)
        stack = np.empty((1, folded.shape[2], *self._shape[1:]), np.float32)
        self._adjoint(folded, stack)
        out[:] = np.matmul(self._mixing.T, stack.reshape(len(out), self._rows, -1)).reshape(out.shape)

    def _level_mixing(self) -> np.ndarray | None:
        """Returns the slices' weights (row, slice) if a few rows each stay in one plane across z.

        Such rows would leave the vectors half empty, so bins and rows are made to fill them together.
        """
        heights = self._table[..., HEIGHT : SPREAD + 1].reshape(-1, 4)
        if self._rows >= WIDTH or np.abs(heights[0, 1::2]).max() > 0 or np.ptp(heights, axis=0).max() > 1e-6:
            return None
        return slice_weights(heights[0, 0] + np.arange(self._rows) * heights[0, 2], self._shape[0], self._aperture)

    def _forward(self, volume: np.ndarray, out: np.ndarray) -> None:
        for bins, packed in self._bin_groups(volume):
            transpose(volume[bins].swapaxes(1, 2), packed[:, 1:-1, 1:-1, : volume.shape[1]])
            for views, sinogram in self._view_groups(out[bins]):
                sweeps = self._sweeps(volume, packed, out, sinogram, views)
                runs = [(sweep, run) for sweep in sweeps for run in shares(len(sweep.rays))]
                in_parallel(call, [partial(sweep.over_rays, self._kernels.forward, run) for sweep, run in runs])
                self._scale(sinogram, views)
                transpose(sinogram.transpose(2, 0, 1, 3)[..., : out.shape[2]], out[bins, views])

    def _adjoint(self, values: np.ndarray, out: np.ndarray) -> None:
        for bins, packed in self._bin_groups(out):
            for views, sinogram in self._view_groups(values[bins]):
                transpose(values[bins, views], sinogram.transpose(2, 0, 1, 3)[..., : values.shape[2]])
                self._scale(sinogram, views)
                for sweep in self._sweeps(out, packed, values, sinogram, views):  # strips of one direction are disjoint
                    runs = shares(sweep.strips, 1 if threads() == 1 else RUNS_PER_THREAD * threads())
                    in_parallel(partial(sweep.over_strips, self._kernels.back), runs)
            transpose(packed[:, 1:-1, 1:-1, : out.shape[1]], out[bins].swapaxes(1, 2))

    def _bin_groups(self, volume: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yields as many bins as the workspace holds, which share a ray's set-up, and room for their volume."""
        bins, slices, ny, nx = volume.shape
        together = max(1, min(MOST_BINS, WORKSPACE // (4 * ny * nx * padded(slices))))
        for start, stop in shares(bins, -(-bins // together)):
            yield slice(start, stop), lines(stop - start, ny + 2, nx + 2, padded(slices))

    def _view_groups(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        bins, views, rows, columns = values.shape
        together = max(1, WORKSPACE // 2 // (4 * bins * columns * padded(rows)))
        for start, stop in shares(views, -(-views // together)):
            yield slice(start, stop), lines(stop - start, columns, bins, padded(rows))

    def _scale(self, sinogram: np.ndarray, views: slice) -> None:
        flat, table = sinogram.reshape(-1), self._table[views].reshape(-1, FIELDS)
        in_parallel(lambda run: strips.scale_by_length(flat, table, *run, *sinogram.shape[2:]), shares(len(table)))

    def _sweeps(
        self, volume: np.ndarray, packed: np.ndarray, values: np.ndarray, sinogram: np.ndarray, views: slice
    ) -> list["_Sweep"]:
        """Makes one sweep of the rays that run mostly along x, and one of those along y."""
        (_, slices, ny, nx), table = volume.shape, self._table[views].reshape(-1, FIELDS)
        common = len(packed), slices, packed.shape[3], values.shape[2], sinogram.shape[3], packed[0].size
        crossing, along_x = table[:, LAST] > table[:, FIRST], self._along_x[views].ravel()
        directions: tuple[tuple[np.ndarray, int, tuple[int, int, int]], ...]
        directions = (along_x, nx, (1, nx + 2, ny)), (~along_x, ny, (nx + 2, 1, nx))
        return [
            _Sweep(packed, sinogram, table, rays, steps, strips.Sizes(*common, *strides, self._side), self._aperture)
            for chosen, steps, strides in directions
            if len(rays := np.flatnonzero(chosen & crossing).astype(np.int32))
        ]


class _Sweep:
    """Rays of one main direction, to be shared out among threads by ray (forward) or by strip (back)."""

    def __init__(
        self,
        volume: np.ndarray,
        sinogram: np.ndarray,
        table: np.ndarray,
        rays: np.ndarray,
        steps: int,
        sizes: strips.Sizes,
        aperture: float,
    ) -> None:
        self._arrays, self._table = (volume.reshape(-1), sinogram.reshape(-1)), table
        self.rays, self.strips, self._sizes, self._aperture = rays, -(-steps // sizes.side), sizes, aperture

    def over_rays(self, kernel: Any, run: tuple[int, int]) -> None:
        self._run(kernel, self.rays[slice(*run)], (0, self.strips))

    def over_strips(self, kernel: Any, run: tuple[int, int]) -> None:
        self._run(kernel, self.rays, run)

    def _run(self, kernel: Any, rays: np.ndarray, strip_run: tuple[int, int]) -> None:
        size = self._sizes
        start, stop = (strip * size.side for strip in strip_run)
        scratch = np.empty(len(rays), np.int32), np.empty(size.across + 2, np.int32), strips.empty_batch(size)
        kernel(*self._arrays, (self._table, rays, start, stop, size, self._aperture, scratch))
