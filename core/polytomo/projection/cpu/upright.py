"""The strip kernel for columns that stand along z: all slices of a z-line share a step's two in-plane weights."""

from typing import Any

import numpy as np

from polytomo.projection.cpu.lanes import WIDTH, clipped, counting, floor, inlined, kernel, least, store
from polytomo.projection.cpu.strips import HIGH, LOW, RAY, START, STEPS, WALK, Batch, Sizes, sweeper
from polytomo.projection.cpu.taps import over_vectors, upright_taps
from polytomo.projection.ray_table import ACROSS, SLOPE


def _along_lines(back: bool) -> Any:
    over_taps = over_vectors(upright_taps, back)

    @inlined
    def along_lines(volume: np.ndarray, table: np.ndarray, batch: Batch, count: int, size: Sizes) -> None:
        for slot in range(count):
            _walk(table, batch, slot, size)
        for b in range(size.bins):
            for slot in range(count):
                low, high = batch.spans[slot, LOW], batch.spans[slot, HIGH]
                bottom, vectors = low // WIDTH * WIDTH, (high - 1) // WIDTH - low // WIDTH + 1
                steps = batch.offsets, batch.shares, slot * WALK, batch.spans[slot, STEPS]
                walk = *steps, size.line, size.cross_stride * size.line
                sums = batch.sums, (slot * size.bins + b) * size.line + bottom, WIDTH
                over_taps((volume, b * size.bin_stride + bottom, WIDTH), walk, sums, vectors)

    return along_lines


@inlined
def _walk(table: np.ndarray, batch: Batch, slot: int, size: Sizes) -> None:
    """Lists the taps of a ray's steps. Those beside the grid fall on its empty border."""
    ray, first, steps = np.uint64(batch.spans[slot, RAY]), batch.spans[slot, START], batch.spans[slot, STEPS]
    for step in range(0, steps, WIDTH):
        place = clipped((counting() + (first + step)) * table[ray, SLOPE] + table[ray, ACROSS], -1, size.across)
        below = least(floor(place), size.across - 1)
        store(batch.shares, slot * WALK + step, place - below)
        store(batch.offsets, slot * WALK + step, below)
    for step in range(steps):
        at = np.uint64(slot * WALK + step)
        batch.offsets[at] = (batch.offsets[at] + 1) * size.cross_stride + (first + 1 + step) * size.main_stride


@inlined
def _no_bend(table: np.ndarray, ray: int) -> None:
    return None


_forward, _back = (sweeper(back, _along_lines(back), _no_bend) for back in (False, True))


@kernel
def forward(volume: np.ndarray, sinogram: np.ndarray, work: tuple[Any, ...]) -> None:
    """Adds the projections of some rays through some strips to the sinogram. `work` holds the sweep's arguments."""
    _forward(volume, sinogram, *work)


@kernel
def back(volume: np.ndarray, sinogram: np.ndarray, work: tuple[Any, ...]) -> None:
    """Adds the back-projection of some rays to some strips of the volume."""
    _back(volume, sinogram, *work)
