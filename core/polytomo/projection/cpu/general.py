"""The matched pair for poses that are too steep for strips: Joseph's method ray by ray, with the bins as one vector."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.projection.cpu.lanes import WIDTH, counting, floor, inlined, kernel, least, load_few, most, store
from polytomo.projection.cpu.layout import lines, shares
from polytomo.projection.ray_table import ray_vectors
from polytomo.runtime import in_parallel, threads

f32 = np.float32
RAYS_AT_ONCE = 2**20
PATCH = 16  # rows and columns that are traced in one view after another, which finds their voxels in the cache


class GeneralPair:
    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._geometry, self._grid = geometry, grid
        nz, ny, nx = grid.shape
        self._counts, self._strides = np.array([nx, ny, nz]), np.array([nz + 2, (nx + 2) * (nz + 2), 1])

    def forward(self, volume: np.ndarray, out: np.ndarray) -> None:
        for bins, packed in self._bin_groups(len(volume)):
            count = bins.stop - bins.start
            packed[1:-1, 1:-1, 1:-1, :count] = volume[bins].transpose(2, 3, 1, 0)
            for views, rays, values in self._view_groups(packed.shape[3]):
                self._share(packed, values, rays, False, [(*run, -1, 0, 2**40) for run in shares(len(rays))])
                out[bins, views] = values[..., :count].transpose(3, 0, 1, 2)

    def adjoint(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        for bins, packed in self._bin_groups(len(sinogram)):
            count = bins.stop - bins.start
            for views, rays, values in self._view_groups(packed.shape[3]):
                values[..., :count] = sinogram[bins, views].transpose(1, 2, 3, 0)
                for axis in range(3):  # a ray writes only in planes across its main axis, so threads share those out
                    planes = shares(self._counts[axis], threads())
                    self._share(packed, values, rays, True, [(0, len(rays), axis, *run) for run in planes])
            out[bins] = packed[1:-1, 1:-1, 1:-1, :count].transpose(3, 2, 0, 1)

    def _bin_groups(self, bins: int) -> Iterator[tuple[slice, np.ndarray]]:
        width, (nz, ny, nx) = 1 if bins == 1 else 4 if bins <= 4 else 8, self._grid.shape
        for start in range(0, bins, width):
            yield slice(start, min(bins, start + width)), lines(ny + 2, nx + 2, nz + 2, width)

    def _view_groups(self, width: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yields some views, their rays, and room for (view, row, column, bin)."""
        views, rows, columns = self._geometry.shape
        for start, stop in shares(views, -(-views * rows * columns // RAYS_AT_ONCE)):
            some = slice(start, stop)
            yield some, ray_vectors(self._geometry, self._grid, some), lines(stop - start, rows, columns, width)

    def _share(
        self, packed: np.ndarray, values: np.ndarray, rays: np.ndarray, back: bool, work: list[tuple[int, ...]]
    ) -> None:
        grid = self._counts, self._strides * packed.shape[3], np.array(self._grid.voxel_mm[::-1])
        scan = rays, values.shape[1], self._geometry.beam != "parallel"
        like = (0,) * packed.shape[3]

        def trace(part: tuple[int, ...]) -> None:
            cells, fractions = (lines(2 * (int(self._counts.max()) + WIDTH)) for _ in range(2))
            _trace(
                packed.reshape(-1), values.reshape(-1), scan, grid, part, back, like, (cells.view(np.int32), fractions)
            )

        in_parallel(trace, work)


@kernel
def _trace(
    volume: np.ndarray,
    values: np.ndarray,
    scan: tuple[Any, ...],
    grid: tuple[np.ndarray, ...],
    part: tuple[int, ...],
    back: bool,
    like: tuple[int, ...],
    scratch: tuple[np.ndarray, ...],
) -> None:
    """Traces `part`: a run of views, the main axis of the rays to take (−1 for all), and a run of planes across it."""
    (rays, rows, _), columns = scan, scan[0].shape[1]
    for top in range(0, rows, PATCH):
        for left in range(0, columns, PATCH):
            for view in range(part[0], part[1]):
                for column in range(left, min(columns, left + PATCH)):
                    for row in range(top, min(rows, top + PATCH)):
                        at = ((view * rows + row) * columns + column) * len(like)
                        _follow(volume, values, at, rays[view, column], row, scan[2], grid, part, back, like, scratch)


@inlined
def _follow(
    volume: np.ndarray,
    values: np.ndarray,
    at: int,
    ray: np.ndarray,
    row: int,
    one_sided: bool,
    grid: tuple[np.ndarray, ...],
    part: tuple[int, ...],
    back: bool,
    like: tuple[int, ...],
    scratch: tuple[np.ndarray, ...],
) -> None:
    counts, strides, voxel = grid
    way = ray[2, 0] + row * ray[3, 0], ray[2, 1] + row * ray[3, 1], ray[2, 2] + row * ray[3, 2]
    main = 2 if abs(way[2]) > max(abs(way[0]), abs(way[1])) else 0 if abs(way[0]) > abs(way[1]) else 1
    if part[2] >= 0 and part[2] != main:
        return
    a, b, start = (main + 1) % 3, (main + 2) % 3, ray[0, main] + row * ray[1, main]
    first, last = float(part[3]), float(min(part[4], counts[main]))
    if one_sided:
        first, last = (max(first, np.ceil(start)), last) if way[main] > 0 else (first, min(last, np.ceil(start)))
    slope_a, slope_b = way[a] / way[main], way[b] / way[main]
    place_a, place_b = ray[0, a] + row * ray[1, a] - start * slope_a, ray[0, b] + row * ray[1, b] - start * slope_b
    first, last = _clip(first, last, place_a, slope_a, counts[a])
    first, last = _clip(first, last, place_b, slope_b, counts[b])
    if last <= first:
        return
    length = f32(np.sqrt(voxel[main] ** 2 + (slope_a * voxel[a]) ** 2 + (slope_b * voxel[b]) ** 2))
    (cells, fractions), steps, second = scratch, int(last - first), len(scratch[0]) // 2
    _cross(place_a, slope_a, counts[a], int(first), steps, scratch, 0)
    _cross(place_b, slope_b, counts[b], int(first), steps, scratch, second)
    value, along, step_a, step_b = load_few(values, at, like) * length, strides[main], strides[a], strides[b]
    plane = (int(first) + 1) * along
    for step in range(steps):
        i, j = np.uint64(step), np.uint64(second + step)
        share_a, share_b, near = (
            fractions[i],
            fractions[j],
            plane + step * along + cells[i] * step_a + cells[j] * step_b,
        )
        if back:
            upper = value * share_a
            _add_pair(volume, near, step_b, value - upper, share_b, like)
            _add_pair(volume, near + step_a, step_b, upper, share_b, like)
        else:
            lower = _read_pair(volume, near, step_b, share_b, like)
            value += lower + (_read_pair(volume, near + step_a, step_b, share_b, like) - lower) * share_a
    if not back:
        store(values, at, value * length)


@inlined
def _cross(
    place: float, slope: float, count: int, first: int, steps: int, scratch: tuple[np.ndarray, ...], into: int
) -> None:
    """Lists a cell and a fraction for each of a ray's steps, on one axis across its main one, from the border on."""
    for step in range(0, steps, WIDTH):
        where = least(most((counting() + (first + step)) * slope + (place + 1), 0), count + 1)
        cell = least(floor(where), count)
        store(scratch[0], into + step, cell)
        store(scratch[1], into + step, where - cell)


@inlined
def _clip(first: float, last: float, place: float, slope: float, count: int) -> tuple[float, float]:
    """Narrows the steps to those with a tap on the grid."""
    if abs(slope) < 1e-12:
        return (first, last) if -1 < place < count else (0.0, 0.0)
    enter, leave = (-1 - place) / slope, (count - place) / slope
    return max(first, np.ceil(min(enter, leave))), min(last, np.ceil(max(enter, leave)))


@inlined
def _read_pair(volume: np.ndarray, at: int, step: int, share: Any, like: tuple[int, ...]) -> Any:
    lower = load_few(volume, at, like)
    return lower + (load_few(volume, at + step, like) - lower) * share


@inlined
def _add_pair(volume: np.ndarray, at: int, step: int, value: Any, share: Any, like: tuple[int, ...]) -> None:
    upper = value * share
    store(volume, at, load_few(volume, at, like) + (value - upper))
    store(volume, at + step, load_few(volume, at + step, like) + upper)
