"""Joseph's method for upright detectors, a strip of the volume at a time.

All rows of a detector column lie in one vertical plane and share their in-plane weights. Within a strip, a few voxels
thick across the ray's main direction, a ray rises so little that its height counts as constant. So the strip's
z-lines are summed with dense multiply-adds, and the sum is resampled to the rows once. `back` is the exact transpose.
"""

from typing import Any, NamedTuple

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    absolute,
    between,
    counting,
    floor,
    inlined,
    kernel,
    least,
    load,
    most,
    pick,
    prefetch,
    sqrt,
    store,
    window_start,
    zeros,
)
from polytomo.projection.cpu.taps import gather_lines, scatter_lines

f32 = np.float32
AHEAD = 2  # rays: how early their values are fetched

# A column's rays, in voxel indices. At step i of FIRST..LAST along the main axis they are at ACROSS + i·SLOPE on the
# other, and row r is at height HEIGHT + i·CLIMB + r·(PITCH + i·SPREAD). A step is STEP·√(1 + (RISE + r·FAN)²) mm long.
FIRST, LAST, ACROSS, SLOPE, HEIGHT, CLIMB, PITCH, SPREAD, STEP, RISE, FAN = range(11)
FIELDS = 11


class Sizes(NamedTuple):
    """The volume is (bin, y, x, line) with an empty border in y and x; the sinogram is (ray, bin, column)."""

    bins: int
    slices: int
    line: int
    rows: int
    column: int
    bin_stride: int
    main_stride: int  # in lines, as is the next
    cross_stride: int
    across: int
    side: int


def _sweeper(back: bool) -> Any:
    @inlined
    def sweep(
        volume: np.ndarray,
        sinogram: np.ndarray,
        table: np.ndarray,
        rays: np.ndarray,
        start: int,
        stop: int,
        size: Sizes,
        aperture: float,
        scratch: tuple[np.ndarray, ...],
    ) -> None:
        order, counts, offsets, shares, total = scratch
        reach, column = f32(0.5) * (f32(1) + f32(aperture)), size.column
        for strip in range(start, stop, size.side):
            crossing = _sort(table, rays, strip, size, order, counts)
            for place in range(crossing):
                ray, later = np.uint64(order[place]), np.int64(order[min(place + AHEAD, crossing - 1)])
                prefetch(table, later * FIELDS + PITCH)
                for into in range(0, min(size.bins * column, 1024), 16):
                    prefetch(sinogram, later * size.bins * column + into)
                first, last = max(strip, int(table[ray, FIRST])), min(strip + size.side, int(table[ray, LAST]))
                middle = f32(0.5) * f32(first + last - 1)
                height = table[ray, HEIGHT] + middle * table[ray, CLIMB]
                pitch = table[ray, PITCH] + middle * table[ray, SPREAD]
                low, high = _covered(height, pitch, size.rows, reach, size.slices)
                if high <= low:
                    continue
                _walk(table[ray, ACROSS], table[ray, SLOPE], first, last, size, offsets, shares)
                walk = offsets, shares, last - first, size.line, size.cross_stride * size.line
                bottom, vectors = low // WIDTH * WIDTH, (high - 1) // WIDTH - low // WIDTH + 1
                at, inverse = np.int64(ray) * size.bins * column, f32(1) / pitch
                slices, rows = (total, 0, size.line), (sinogram, at, column)
                if back:
                    for b in range(size.bins):
                        for k in range(bottom, high, WIDTH):
                            store(total, b * size.line + k, zeros())
                    _resample(
                        slices, bottom, high, rows, 0, size.rows, -height * inverse, inverse, abs(pitch), reach, size
                    )
                    for b in range(size.bins):
                        scatter_lines(
                            volume, b * size.bin_stride + bottom, walk, total, b * size.line + bottom, vectors
                        )
                else:
                    for b in range(size.bins):
                        gather_lines(volume, b * size.bin_stride + bottom, walk, total, b * size.line + bottom, vectors)
                    top, end = _covered(-height * inverse, inverse, size.slices, reach * abs(inverse), size.rows)
                    _resample(rows, top // WIDTH * WIDTH, end, slices, low, high, height, pitch, f32(1), reach, size)

    return sweep


@inlined
def _sort(table: np.ndarray, rays: np.ndarray, strip: int, size: Sizes, order: np.ndarray, counts: np.ndarray) -> int:
    """Lists the rays that cross a strip in `order`, and counts them.

    They go by the voxel in which they cross its middle, and then by view. Such neighbours share nearly all their
    z-lines, which stay in the innermost cache.
    """
    voxels, middle = size.across + 1, f32(strip + size.side / 2)
    for voxel in range(voxels + 1):
        counts[voxel] = 0
    for filling in (False, True):
        for place in range(len(rays)):
            ray = np.uint64(rays[place])
            if table[ray, FIRST] < strip + size.side and table[ray, LAST] > strip:
                across = table[ray, ACROSS] + middle * table[ray, SLOPE]
                voxel = min(max(int(across), 0), voxels - 1)
                if filling:
                    order[np.uint64(counts[np.uint64(voxel)])] = ray
                counts[np.uint64(voxel + (not filling))] += 1
        if not filling:
            for voxel in range(voxels):
                counts[voxel + 1] += counts[voxel]
    return int(counts[voxels])


@inlined
def _covered(start: Any, step: Any, count: int, reach: Any, limit: int) -> tuple[int, int]:
    """The indices under `limit` that lie within `reach` of the stretch from `start` on over `count` steps."""
    end = start + step * f32(count - 1)
    low, high = max(min(start, end) - reach + f32(1), f32(0)), min(max(start, end) + reach + f32(1), f32(limit))
    return int(min(low, f32(limit))), int(max(high, f32(0)))


@inlined
def _walk(across: Any, slope: Any, first: int, last: int, size: Sizes, offsets: np.ndarray, shares: np.ndarray) -> None:
    """The taps of steps `first` to `last`. Those beside the grid fall on its empty border."""
    for step in range(first, last, WIDTH):
        place = least(most((counting() + step) * slope + across, -1), size.across)
        below = least(floor(place), size.across - 1)
        store(shares, step - first, place - below)
        store(offsets, step - first, below)
    for step in range(np.uint64(last - first)):
        offsets[step] = (offsets[step] + 1) * size.cross_stride + (first + 1 + np.int64(step)) * size.main_stride


@inlined
def _resample(
    to: tuple[Any, ...],
    start: int,
    stop: int,
    source: tuple[Any, ...],
    low: int,
    high: int,
    origin: Any,
    step: Any,
    scale: Any,
    reach: Any,
    size: Sizes,
) -> None:
    """In every bin, `to[i] += Σⱼ clip(reach − scale·|origin + i·step − j|, 0, 1) · source[j]` for `low <= j < high`.

    Each side is an array, where the first bin starts in it, and the stride between bins.
    """
    (target, write, target_stride), (values, read, value_stride) = to, source
    radius = reach / scale
    taps = int(np.ceil(f32(2) * radius))
    for i in range(start, stop, WIDTH):
        begin, end = _covered(origin + f32(i) * step, step, WIDTH, radius, high)
        place = (counting() + i) * step + origin
        lowest = most(floor(place + (f32(1) - radius)), low)
        base = window_start(max(begin, low), end)
        while base < end:
            tent = place, scale, reach, base, min(end, base + 2 * WIDTH)
            sides = (target, write + i, target_stride), (values, read + base, value_stride)
            if taps <= 2:
                _add_taps(*sides, lowest, tent, size.bins, False)
            else:
                for tap in range(0, min(taps, high - low), 3):
                    _add_taps(*sides, lowest + tap, tent, size.bins, True)
            base += 2 * WIDTH


@inlined
def _add_taps(
    to: tuple[Any, ...], source: tuple[Any, ...], j: Any, tent: tuple[Any, ...], bins: int, three: bool
) -> None:
    """Taps j and j + 1, and perhaps j + 2, of one vector in every bin."""
    (target, write, target_stride), (values, read, value_stride) = to, source
    index, first, second, third = j - tent[3], _weight(j, *tent), _weight(j + 1, *tent), _weight(j + 2, *tent)
    for _ in range(bins):
        low, high = load(values, read), load(values, read + WIDTH)
        total = load(target, write) + first * pick(low, high, index) + second * pick(low, high, index + 1)
        store(target, write, total + third * pick(low, high, index + 2) if three else total)
        read, write = read + value_stride, write + target_stride


@inlined
def _weight(j: Any, place: Any, scale: Any, reach: Any, start: int, stop: int) -> Any:
    return between(j, start, stop, least(most(reach - absolute(place - j) * scale, 0), 1))


_forward, _back = _sweeper(back=False), _sweeper(back=True)


@kernel
def forward(volume: np.ndarray, sinogram: np.ndarray, work: tuple[Any, ...]) -> None:
    """Adds to the sinogram what `rays` gather in the strips from `start` to `stop`; `work` is the rest of `sweep`."""
    _forward(volume, sinogram, *work)


@kernel
def back(volume: np.ndarray, sinogram: np.ndarray, work: tuple[Any, ...]) -> None:
    _back(volume, sinogram, *work)


@kernel
def scale_by_length(sinogram: np.ndarray, table: np.ndarray, start: int, stop: int, bins: int, column: int) -> None:
    """Multiplies each ray's value by the length of its steps."""
    for ray in range(start, stop):
        for row in range(0, column, WIDTH):
            rise = (counting() + row) * table[ray, FAN] + table[ray, RISE]
            length = sqrt(rise * rise + 1) * table[ray, STEP]
            for b in range(bins):
                at = (ray * bins + b) * column + row
                store(sinogram, at, load(sinogram, at) * length)
