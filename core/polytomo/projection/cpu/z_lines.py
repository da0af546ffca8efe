"""Interpolating filtered views to a vector of voxels along z, for FBP's back-projection."""

from typing import Any, NamedTuple

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    between,
    clipped,
    counting,
    floor,
    inlined,
    load,
    most,
    pick,
    store,
    window_start,
)

f32 = np.float32


class Layout(NamedTuple):
    """The filtered views are (view, column, bin, `row_line`), and the sums are (y, x, bin, `line`)."""

    bins: int
    row_line: int
    line: int


@inlined
def add_rows(
    source: tuple[Any, ...], rows: int, row: Any, step: Any, weight: Any, out: np.ndarray, at: int, layout: Layout
) -> None:
    """Adds to a vector of voxels from `row` on. Past the first or last row, that row holds.

    `source` is the filtered views, where the left column starts, the offset to the right one, and its share.
    """
    filtered, read, to_right, share = source
    top, end = f32(rows - 1), row + f32(WIDTH - 1) * step
    place = clipped(counting() * step + row, 0, top)
    if WIDTH < 16:  # without AVX-512, a permute costs several loads
        first, last = clipped(row, f32(0), top), clipped(end, f32(0), top) - f32(WIDTH - 1)
        lowest = np.floor(min(first, last))
        spread = max(first, last) - lowest
        if spread <= 3 and (step <= 1 or (row >= 0 and end <= top)):
            shifted = filtered, read + int(lowest), to_right, share
            _add_shifted(shifted, place - (counting() + lowest), spread > 2, weight, out, at, layout)
            return
    below, last_row = floor(place), int(clipped(end + f32(0.001), f32(0), top))
    base = window_start(max(0, int(min(row, top) - f32(0.001))), last_row + 2)
    while base <= last_row:
        kept, index = between(below, base, base + 2 * WIDTH - 1, weight), below - base
        upper, here, to = kept * (place - below), read + base, at
        for _ in range(layout.bins):
            there = here + to_right
            low, high = load(filtered, here), load(filtered, here + WIDTH)
            low += (load(filtered, there) - low) * share
            high += (load(filtered, there + WIDTH) - high) * share
            store(out, to, load(out, to) + (kept - upper) * pick(low, high, index) + upper * pick(low, high, index + 1))
            here, to = here + layout.row_line, to + layout.line
        base += 2 * WIDTH - 1


@inlined
def _add_shifted(
    source: tuple[Any, ...], ahead: Any, four: bool, weight: Any, out: np.ndarray, at: int, layout: Layout
) -> None:
    """Adds three or four loads of each column, each one row further on. A lane lies `ahead` of its row in the first."""
    filtered, here, to_right, share = source
    past_0, past_1, past_2 = clipped(ahead, 0, 1), clipped(ahead - 1, 0, 1), most(ahead - 2, 0)
    weights = 1 - past_0, past_0 - past_1, past_1 - past_2, past_2
    right = weight * share
    left = weight - right
    for _ in range(layout.bins):
        near = _blend(filtered, here, weights, four)
        far = _blend(filtered, here + to_right, weights, four)
        store(out, at, load(out, at) + left * near + right * far)
        here, at = here + layout.row_line, at + layout.line


@inlined
def _blend(filtered: np.ndarray, at: int, weights: tuple[Any, ...], four: bool) -> Any:
    total = weights[0] * load(filtered, at) + weights[1] * load(filtered, at + 1) + weights[2] * load(filtered, at + 2)
    return total + weights[3] * load(filtered, at + 3) if four else total
