"""The strip kernel's loop over strips and rays. `ray_table` describes the discretisation.

A strip's z-lines are summed with dense multiply-adds, and each sum is resampled to its ray's rows. Back-projection is
the exact transpose. How the z-lines are summed depends on the columns: see `upright` and `leaning`.
"""

from typing import Any, NamedTuple

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    counting,
    inlined,
    kernel,
    load,
    prefetch,
    sqrt,
    store,
    zeros,
)
from polytomo.projection.cpu.layout import lines, padded
from polytomo.projection.cpu.resampling import covered, resample, warped
from polytomo.projection.ray_table import (
    ACROSS,
    BEND,
    CLIMB,
    FAN,
    FIELDS,
    FIRST,
    HEIGHT,
    LAST,
    LEAN,
    PITCH,
    RISE,
    SLOPE,
    SPREAD,
    STEP,
    WIDEST_STRIP,
)

f32 = np.float32
AHEAD = 2  # rays: how early their values are fetched
BATCH, WALK = 16, padded(WIDEST_STRIP)  # rays, and the most steps of each
RAY, START, STEPS, LOW, HIGH = range(5)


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


class Batch(NamedTuple):
    """Neighbouring rays in one strip, which are summed together while their z-lines are in the innermost cache."""

    spans: np.ndarray  # (slot, 5): the RAY, the START and count of its STEPS, and its slices from LOW to HIGH
    heights: np.ndarray  # (slot,): of row 0, in slices
    pitches: np.ndarray
    offsets: np.ndarray  # flat (slot, WALK), as is the next
    shares: np.ndarray
    sums: np.ndarray  # flat (slot, bin, line)


def empty_batch(size: Sizes) -> Batch:
    taps, sums = (lines(BATCH * WALK).view(np.int32), lines(BATCH * WALK)), lines(BATCH * size.bins * size.line)
    return Batch(np.empty((BATCH, 5), np.int64), np.empty(BATCH, f32), np.empty(BATCH, f32), *taps, sums)


def sweeper(back: bool, along_lines: Any, bend_of: Any) -> Any:
    """Builds one direction's loop. `along_lines` sums or spreads a batch's z-lines; `bend_of` reads a ray's bend."""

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
        scratch: tuple[np.ndarray, np.ndarray, Batch],
    ) -> None:
        order, counts, batch = scratch
        reach = f32(0.5) * (f32(1) + f32(aperture))
        for strip in range(start, stop, size.side):
            crossing = _sort(table, rays, strip, size, order, counts)
            for place in range(0, crossing, BATCH):
                count = 0
                for next_one in range(place, min(place + BATCH, crossing)):
                    prefetch(table, np.int64(order[min(next_one + BATCH, crossing - 1)]) * FIELDS + PITCH)
                    ray = order[next_one]
                    count += _enter(batch, count, table, ray, strip, size, reach, bend_of(table, ray))
                if back:
                    for slot in range(count):
                        _fetch_rows(sinogram, order[min(place + slot + AHEAD, crossing - 1)], size)
                        _rows_to_sums(sinogram, batch, slot, size, reach, bend_of(table, batch.spans[slot, RAY]))
                along_lines(volume, table, batch, count, size)
                if not back:
                    for slot in range(count):
                        _fetch_rows(sinogram, order[min(place + slot + AHEAD, crossing - 1)], size)
                        _sums_to_rows(sinogram, batch, slot, size, reach, bend_of(table, batch.spans[slot, RAY]))

    return sweep


@inlined
def _enter(
    batch: Batch, slot: int, table: np.ndarray, index: int, strip: int, size: Sizes, reach: Any, bend: Any
) -> int:
    """Puts a ray's way through a strip in the batch's `slot`. Returns 1, or 0 if the ray passes above or below."""
    ray = np.uint64(index)
    first, last = max(strip, int(table[ray, FIRST])), min(strip + size.side, int(table[ray, LAST]))
    middle = f32(0.5) * f32(first + last - 1)
    height = table[ray, HEIGHT] + middle * table[ray, CLIMB]
    pitch = table[ray, PITCH] + middle * table[ray, SPREAD]
    low, high = covered(height, height + pitch * warped(f32(size.rows - 1), bend), reach, size.slices, None)
    if high <= low:
        return 0
    spans = batch.spans
    spans[slot, RAY], spans[slot, START], spans[slot, STEPS] = index, first, last - first
    spans[slot, LOW], spans[slot, HIGH] = low, high
    batch.heights[slot], batch.pitches[slot] = height, pitch
    return 1


@inlined
def _fetch_rows(sinogram: np.ndarray, ray: int, size: Sizes) -> None:
    for into in range(0, min(size.bins * size.column, 1024), 16):
        prefetch(sinogram, np.int64(ray) * size.bins * size.column + into)


@inlined
def _sides(sinogram: np.ndarray, batch: Batch, slot: int, size: Sizes) -> tuple[Any, ...]:
    """Locates a ray's sums and its rows: each is an array, where its first bin starts, and the stride between bins."""
    sums = batch.sums, slot * size.bins * size.line, size.line
    return sums, (sinogram, batch.spans[slot, RAY] * size.bins * size.column, size.column)


@inlined
def _sums_to_rows(sinogram: np.ndarray, batch: Batch, slot: int, size: Sizes, reach: Any, bend: Any) -> None:
    sums, rows = _sides(sinogram, batch, slot, size)
    height, pitch, low, high = batch.heights[slot], batch.pitches[slot], batch.spans[slot, LOW], batch.spans[slot, HIGH]
    inverse = f32(1) / pitch
    ends = -height * inverse, (f32(size.slices - 1) - height) * inverse
    top, end = covered(*ends, reach * abs(inverse), size.rows, bend)
    resample(
        (*rows, top // WIDTH * WIDTH, end, bend), (*sums, low, high, None), height, pitch, f32(1), reach, size.bins
    )


@inlined
def _rows_to_sums(sinogram: np.ndarray, batch: Batch, slot: int, size: Sizes, reach: Any, bend: Any) -> None:
    sums, rows = _sides(sinogram, batch, slot, size)
    height, pitch, low, high = batch.heights[slot], batch.pitches[slot], batch.spans[slot, LOW], batch.spans[slot, HIGH]
    bottom, inverse = low // WIDTH * WIDTH, f32(1) / pitch
    for b in range(size.bins):
        for k in range(bottom, high, WIDTH):
            store(batch.sums, sums[1] + b * size.line + k, zeros())
    sides = (*sums, bottom, high, None), (*rows, 0, size.rows, bend)
    resample(*sides, -height * inverse, inverse, abs(pitch), reach, size.bins)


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
                across = table[ray, ACROSS] + middle * table[ray, SLOPE] + f32(size.slices / 2) * table[ray, LEAN]
                voxel = min(max(int(across), 0), voxels - 1)
                if filling:
                    order[np.uint64(counts[np.uint64(voxel)])] = ray
                counts[np.uint64(voxel + (not filling))] += 1
        if not filling:
            for voxel in range(voxels):
                counts[voxel + 1] += counts[voxel]
    return int(counts[voxels])


@kernel
def scale_by_length(sinogram: np.ndarray, table: np.ndarray, start: int, stop: int, bins: int, column: int) -> None:
    """Multiplies each ray's value by the length of its steps."""
    for ray in range(start, stop):
        for row in range(0, column, WIDTH):
            rise = warped(counting() + row, table[ray, BEND]) * table[ray, FAN] + table[ray, RISE]
            length = sqrt(rise * rise + 1) * table[ray, STEP]
            for b in range(bins):
                at = (ray * bins + b) * column + row
                store(sinogram, at, load(sinogram, at) * length)
