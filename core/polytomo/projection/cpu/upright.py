"""The fast matched pair, for detectors whose columns stand along z."""

from collections.abc import Iterator
from functools import partial
from operator import call
from typing import Any

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.projection.cpu import strips
from polytomo.projection.cpu.lanes import WIDTH
from polytomo.projection.cpu.layout import lines, padded, shares, transpose
from polytomo.projection.footprint import WORKSPACE, row_aperture, slice_weights, strip_side
from polytomo.runtime import in_parallel, threads

SOURCE_CLEARANCE = 1 / 16  # in steps: a ray starts this far from the source, where all its rows meet


class UprightPair:
    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._views, self._rows, self._columns = geometry.shape
        self._shape = grid.shape
        self._side, self._aperture = strip_side(geometry, grid), row_aperture(geometry, grid)
        self._table, self._along_x = _ray_table(geometry, grid, self._aperture)
        self._mixing = self._level_mixing()
        if self._mixing is not None:
            self._table[..., [strips.HEIGHT, strips.PITCH]] = 0, 1
            self._table[..., strips.STEP] *= self._aperture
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
        """(row, slice) where a few rows each stay in one plane: then bins and rows together can fill the vectors."""
        heights = self._table[..., strips.HEIGHT : strips.SPREAD + 1].reshape(-1, 4)
        if self._rows >= WIDTH or np.abs(heights[0, 1::2]).max() > 0 or np.ptp(heights, axis=0).max() > 1e-6:
            return None
        return slice_weights(heights[0, 0] + np.arange(self._rows) * heights[0, 2], self._shape[0], self._aperture)

    def _forward(self, volume: np.ndarray, out: np.ndarray) -> None:
        for bins, packed in self._bin_groups(volume):
            transpose(volume[bins].swapaxes(1, 2), packed[:, 1:-1, 1:-1, : volume.shape[1]])
            for views, sinogram in self._view_groups(out[bins]):
                sweeps = self._sweeps(volume, packed, out, sinogram, views)
                work = [partial(sweep.run, strips.forward, run) for sweep in sweeps for run in shares(len(sweep.rays))]
                in_parallel(call, work)
                self._scale(sinogram, views)
                transpose(sinogram.transpose(2, 0, 1, 3)[..., : out.shape[2]], out[bins, views])

    def _adjoint(self, values: np.ndarray, out: np.ndarray) -> None:
        for bins, packed in self._bin_groups(out):
            for views, sinogram in self._view_groups(values[bins]):
                transpose(values[bins, views], sinogram.transpose(2, 0, 1, 3)[..., : values.shape[2]])
                self._scale(sinogram, views)
                for sweep in self._sweeps(out, packed, values, sinogram, views):  # strips of one direction are disjoint
                    in_parallel(sweep.back, shares(sweep.strips, 1 if threads() == 1 else 6 * threads()))
            transpose(packed[:, 1:-1, 1:-1, : out.shape[1]], out[bins].swapaxes(1, 2))

    def _bin_groups(self, volume: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Bins share a ray's set-up, as many at a time as the workspace holds."""
        bins, slices, ny, nx = volume.shape
        together = max(1, min(8, WORKSPACE // (4 * ny * nx * padded(slices))))
        for start, stop in shares(bins, -(-bins // together)):
            yield slice(start, stop), lines(stop - start, ny + 2, nx + 2, padded(slices))

    def _view_groups(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        bins, views, rows, columns = values.shape
        together = max(1, WORKSPACE // 2 // (4 * bins * columns * padded(rows)))
        for start, stop in shares(views, -(-views // together)):
            yield slice(start, stop), lines(stop - start, columns, bins, padded(rows))

    def _scale(self, sinogram: np.ndarray, views: slice) -> None:
        flat, table = sinogram.reshape(-1), self._table[views].reshape(-1, strips.FIELDS)
        in_parallel(lambda run: strips.scale_by_length(flat, table, *run, *sinogram.shape[2:]), shares(len(table)))

    def _sweeps(
        self, volume: np.ndarray, packed: np.ndarray, values: np.ndarray, sinogram: np.ndarray, views: slice
    ) -> list["_Sweep"]:
        """One for the rays that run mostly along x, and one for those along y."""
        (_, slices, ny, nx), table = volume.shape, self._table[views].reshape(-1, strips.FIELDS)
        common = len(packed), slices, packed.shape[3], values.shape[2], sinogram.shape[3], packed[0].size
        crossing, along_x = table[:, strips.LAST] > table[:, strips.FIRST], self._along_x[views].ravel()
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

    def back(self, run: tuple[int, int]) -> None:
        self.run(strips.back, strip_run=run)

    def run(self, kernel: Any, rays: tuple[int, int] | None = None, strip_run: tuple[int, int] | None = None) -> None:
        size, chosen = self._sizes, self.rays[slice(*rays)] if rays else self.rays
        start, stop = (strip * size.side for strip in strip_run or (0, self.strips))
        scratch = np.empty(len(chosen), np.int32), np.empty(size.across + 2, np.int32), strips.empty_batch(size)
        kernel(*self._arrays, (self._table, chosen, start, stop, size, self._aperture, scratch))


def _ray_table(geometry: Geometry, grid: Grid, aperture: float) -> tuple[np.ndarray, np.ndarray]:
    """(view, column, field) as `strips` reads it, and (view, column): whether a ray runs mostly along x."""
    views, _, columns = geometry.shape
    table, along_x = np.empty((views, columns, strips.FIELDS), np.float32), np.empty((views, columns), bool)
    for start, stop in shares(views, -(-views * columns // 16_384)):
        fields, along_x[start:stop] = _describe(geometry, grid, slice(start, stop))
        table[start:stop] = np.stack(fields, axis=-1)
    table[..., strips.STEP] /= aperture
    return table, along_x


def _describe(geometry: Geometry, grid: Grid, views: slice) -> tuple[list[np.ndarray], np.ndarray]:
    source, source_step, pixel, pixel_step = geometry.columns(views)
    voxel = np.array(grid.voxel_mm[::-1])
    x, y, z = np.moveaxis((source - grid.origin_mm[::-1]) / voxel, -1, 0)
    dx, dy, dz = np.moveaxis((pixel - source) / voxel, -1, 0)
    along_x = np.abs(dx) > np.abs(dy)
    main, other = np.where(along_x, x, y), np.where(along_x, y, x)
    steps, width = np.where(along_x, grid.shape[2], grid.shape[1]), np.where(along_x, grid.shape[1], grid.shape[2])
    run = np.where(along_x, dx, dy)
    slope, climb = np.where(along_x, dy, dx) / run, dz / run
    across = other - main * slope
    first, last = _within(across, slope, width, steps)
    if geometry.beam != "parallel":
        first = np.where(run > 0, np.maximum(first, np.ceil(main + SOURCE_CLEARANCE)), first)
        last = np.where(run < 0, np.minimum(last, np.floor(main - SOURCE_CLEARANCE) + 1), last)
    fan = (pixel_step - source_step)[..., 2]
    spread = fan / voxel[2] / run
    pitch = source_step[..., 2] / voxel[2] - main * spread
    if geometry.rows == 1:
        pitch, spread, fan = np.ones_like(pitch), np.zeros_like(pitch), np.zeros_like(fan)
    level = np.hypot(dx * voxel[0], dy * voxel[1])
    first, last = np.where(last > first, [first, last], 0)
    heights = [z - main * climb, climb, pitch, spread]
    return [first, last, across, slope, *heights, level / np.abs(run), dz * voxel[2] / level, fan / level], along_x


def _within(across: np.ndarray, slope: np.ndarray, width: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """The steps at which a ray has a tap on the grid."""
    slope = np.where(np.abs(slope) < 1e-12, 1e-12, slope)
    enter, leave = (-1 - across) / slope, (width - across) / slope
    return np.maximum(np.ceil(np.minimum(enter, leave)), 0), np.minimum(np.floor(np.maximum(enter, leave)) + 1, steps)
