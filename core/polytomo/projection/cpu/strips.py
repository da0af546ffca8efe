"""Joseph's method for upright detectors, a strip of the volume at a time.

All rows of a detector column lie in one vertical plane and share their in-plane weights. Within a strip, a few voxels
thick across the ray's main direction, a ray rises so little that its height counts as constant. So the strip's
z-lines are summed with dense multiply-adds, and the sum is resampled to the rows once. `back` is the exact transpose.
"""

from typing import Any, NamedTuple

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    counting,
    floor,
    inlined,
    kernel,
    least,
    load,
    most,
    prefetch,
    sqrt,
    store,
    zeros,
)
from polytomo.projection.cpu.layout import lines, padded
from polytomo.projection.cpu.taps import gather_lines, scatter_lines
from polytomo.projection.cpu.tents import covered, resample
from polytomo.projection.footprint import WIDEST_STRIP

f32 = np.float32
AHEAD = 2  # rays: how early their values are fetched
BATCH, WALK = 16, padded(WIDEST_STRIP)  # rays, and the most steps of each
RAY, STEPS, LOW, HIGH = range(4)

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


class Batch(NamedTuple):
    """Neighbouring rays in one strip. They take each bin together, while its z-lines are in the innermost cache."""

    spans: np.ndarray  # (slot, 4): the RAY, its STEPS in the strip, and the slices from LOW to HIGH that it touches
    heights: np.ndarray  # (slot,): of row 0, in slices
    pitches: np.ndarray
    offsets: np.ndarray  # flat (slot, WALK), as is the next
    shares: np.ndarray
    sums: np.ndarray  # flat (slot, bin, line)


def empty_batch(size: Sizes) -> Batch:
    taps, sums = (lines(BATCH * WALK).view(np.int32), lines(BATCH * WALK)), lines(BATCH * size.bins * size.line)
    return Batch(np.empty((BATCH, 4), np.int64), np.empty(BATCH, f32), np.empty(BATCH, f32), *taps, sums)


def _sweeper(back: bool) -> Any:
    along_lines = scatter_lines if back else gather_lines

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
                    count += _enter(batch, count, table, order[next_one], strip, size, reach)
                if back:
                    for slot in range(count):
                        _fetch_rows(sinogram, order[min(place + slot + AHEAD, crossing - 1)], size)
                        _rows_to_sums(sinogram, batch, slot, size, reach)
                for b in range(size.bins):
                    for slot in range(count):
                        low, high = batch.spans[slot, LOW], batch.spans[slot, HIGH]
                        bottom, vectors = low // WIDTH * WIDTH, (high - 1) // WIDTH - low // WIDTH + 1
                        taps = batch.offsets, batch.shares, slot * WALK, batch.spans[slot, STEPS]
                        walk = *taps, size.line, size.cross_stride * size.line
                        at, into = b * size.bin_stride + bottom, (slot * size.bins + b) * size.line + bottom
                        along_lines(volume, at, walk, batch.sums, into, vectors)
                if not back:
                    for slot in range(count):
                        _fetch_rows(sinogram, order[min(place + slot + AHEAD, crossing - 1)], size)
                        _sums_to_rows(sinogram, batch, slot, size, reach)

    return sweep


@inlined
def _enter(batch: Batch, slot: int, table: np.ndarray, index: int, strip: int, size: Sizes, reach: Any) -> int:
    """Puts a ray's way through a strip in the batch's `slot`. It gives 1, or 0 if the ray passes above or below."""
    ray = np.uint64(index)
    first, last = max(strip, int(table[ray, FIRST])), min(strip + size.side, int(table[ray, LAST]))
    middle = f32(0.5) * f32(first + last - 1)
    height = table[ray, HEIGHT] + middle * table[ray, CLIMB]
    pitch = table[ray, PITCH] + middle * table[ray, SPREAD]
    low, high = covered(height, pitch, size.rows, reach, size.slices)
    if high <= low:
        return 0
    _walk(table[ray, ACROSS], table[ray, SLOPE], first, last, size, batch, slot * WALK)
    spans = batch.spans
    spans[slot, RAY], spans[slot, STEPS], spans[slot, LOW], spans[slot, HIGH] = index, last - first, low, high
    batch.heights[slot], batch.pitches[slot] = height, pitch
    return 1


@inlined
def _fetch_rows(sinogram: np.ndarray, ray: int, size: Sizes) -> None:
    for into in range(0, min(size.bins * size.column, 1024), 16):
        prefetch(sinogram, np.int64(ray) * size.bins * size.column + into)


@inlined
def _sides(sinogram: np.ndarray, batch: Batch, slot: int, size: Sizes) -> tuple[Any, ...]:
    """A ray's sums and its rows, as `resample` takes them."""
    sums = batch.sums, slot * size.bins * size.line, size.line
    return sums, (sinogram, batch.spans[slot, RAY] * size.bins * size.column, size.column)


@inlined
def _sums_to_rows(sinogram: np.ndarray, batch: Batch, slot: int, size: Sizes, reach: Any) -> None:
    sums, rows = _sides(sinogram, batch, slot, size)
    height, pitch, low, high = batch.heights[slot], batch.pitches[slot], batch.spans[slot, LOW], batch.spans[slot, HIGH]
    inverse = f32(1) / pitch
    top, end = covered(-height * inverse, inverse, size.slices, reach * abs(inverse), size.rows)
    resample(rows, top // WIDTH * WIDTH, end, sums, low, high, height, pitch, f32(1), reach, size.bins)


@inlined
def _rows_to_sums(sinogram: np.ndarray, batch: Batch, slot: int, size: Sizes, reach: Any) -> None:
    sums, rows = _sides(sinogram, batch, slot, size)
    height, pitch, low, high = batch.heights[slot], batch.pitches[slot], batch.spans[slot, LOW], batch.spans[slot, HIGH]
    bottom, inverse = low // WIDTH * WIDTH, f32(1) / pitch
    for b in range(size.bins):
        for k in range(bottom, high, WIDTH):
            store(batch.sums, sums[1] + b * size.line + k, zeros())
    resample(sums, bottom, high, rows, 0, size.rows, -height * inverse, inverse, abs(pitch), reach, size.bins)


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
def _walk(across: Any, slope: Any, first: int, last: int, size: Sizes, batch: Batch, into: int) -> None:
    """The taps of steps `first` to `last`. Those beside the grid fall on its empty border."""
    for step in range(first, last, WIDTH):
        place = least(most((counting() + step) * slope + across, -1), size.across)
        below = least(floor(place), size.across - 1)
        store(batch.shares, into + step - first, place - below)
        store(batch.offsets, into + step - first, below)
    for step in range(last - first):
        at = np.uint64(into + step)
        batch.offsets[at] = (batch.offsets[at] + 1) * size.cross_stride + (first + 1 + step) * size.main_stride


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
