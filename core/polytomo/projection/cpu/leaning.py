"""The strip kernel for columns that lean, as with tilted orbits, patient motion and rolled tiles.

The plane of such a column drifts across the z-lines as it rises, so each slice has in-plane weights of its own. A
vector of slices is summed over the three or more z-lines that it drifts across, and the bins share those weights.
"""

from typing import Any

import numpy as np

from polytomo.projection.cpu.lanes import WIDTH, clipped, counting, floor, inlined, kernel, store
from polytomo.projection.cpu.strips import HIGH, LOW, RAY, START, STEPS, Batch, Sizes, sweeper
from polytomo.projection.cpu.taps import leaning_taps, over_vectors
from polytomo.projection.ray_table import ACROSS, BEND, LEAN, SLOPE

f32 = np.float32
LONGEST_RUN = 32  # slices that are summed ray after ray; longer z-lines would leave the innermost cache


def _along_lines(back: bool) -> Any:
    over_taps = over_vectors(leaning_taps, back)

    @inlined
    def along_lines(volume: np.ndarray, table: np.ndarray, batch: Batch, count: int, size: Sizes) -> None:
        spans, advance, neighbour = batch.spans, size.main_stride * size.line, size.cross_stride * size.line
        low, high, most_lean = size.slices, 0, f32(1 / LONGEST_RUN)
        for slot in range(count):
            low, high = min(low, spans[slot, LOW]), max(high, spans[slot, HIGH])
            most_lean = max(most_lean, abs(table[np.uint64(spans[slot, RAY]), LEAN]))
        run = max(1, int((1 / most_lean + 0.5) / WIDTH)) * WIDTH  # slices over which no plane drifts a whole voxel
        for bottom in range(low // WIDTH * WIDTH, high, run):
            for slot in range(count):
                start, stop = max(bottom, spans[slot, LOW] // WIDTH * WIDTH), min(bottom + run, spans[slot, HIGH])
                if stop <= start:
                    continue
                lines, lean = _walk(table, batch, slot, bottom, run, size)
                steps = batch.offsets, batch.shares, spans[slot, STEPS], lines, advance, neighbour
                read, write = (spans[slot, START] + 1) * advance + neighbour, slot * size.bins * size.line
                for k in range(start, stop, WIDTH):
                    walk = *steps, (counting() + (k - bottom)) * lean
                    over_taps((volume, read + k, size.bin_stride), walk, (batch.sums, write + k, size.line), size.bins)

    return along_lines


@inlined
def _walk(table: np.ndarray, batch: Batch, slot: int, bottom: int, run: int, size: Sizes) -> tuple[int, Any]:
    """Lists the first z-line of each step, for `run` slices from `bottom` on, and the plane's place beyond it.

    Returns how many z-lines a step has, and the plane's lean. Taps beside the grid fall on its empty border.
    """
    ray, first = np.uint64(batch.spans[slot, RAY]), batch.spans[slot, START]
    lean = table[ray, LEAN]
    lines = min(3 + int(f32(run - 1) * abs(lean)), size.across + 2)
    across, lowest = table[ray, ACROSS] + f32(bottom) * lean, min(f32(run - 1) * lean, f32(0))
    for step in range(0, batch.spans[slot, STEPS], WIDTH):
        place = (counting() + (first + step)) * table[ray, SLOPE] + across
        cell = clipped(floor(place + lowest), -1, size.across + 1 - lines)
        store(batch.shares, step, place - cell)
        store(batch.offsets, step, cell)
    return lines, lean


@inlined
def _bend(table: np.ndarray, ray: int) -> Any:
    return table[np.uint64(ray), BEND]


_forward, _back = (sweeper(back, _along_lines(back), _bend) for back in (False, True))


@kernel
def forward(volume: np.ndarray, sinogram: np.ndarray, work: tuple[Any, ...]) -> None:
    """Adds the projections of some rays through some strips to the sinogram. `work` holds the sweep's arguments."""
    _forward(volume, sinogram, *work)


@kernel
def back(volume: np.ndarray, sinogram: np.ndarray, work: tuple[Any, ...]) -> None:
    """Adds the back-projection of some rays to some strips of the volume."""
    _back(volume, sinogram, *work)
