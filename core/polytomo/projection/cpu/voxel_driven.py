"""FBP's back-projection, a z-line of voxels at a time. `filtered_views` describes the weights."""

from typing import Any, NamedTuple

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    absolute,
    between,
    clipped,
    counting,
    floor,
    inlined,
    kernel,
    load,
    most,
    pick,
    store,
    window_start,
    zeros,
)
from polytomo.projection.filtered_views import (
    ANGLE,
    COS,
    FIRST_ROW,
    HEIGHT,
    MIDDLE,
    RADIUS,
    SIN,
    TAPER,
    UNSEEN,
    WEIGHT,
    Setting,
)

f32 = np.float32
TILE = 16  # z-lines along each side of a square whose sums stay in the cache while all views pass


class Layout(NamedTuple):
    """The filtered views are (view, column, bin, `row_line`), and the sums are (y, x, bin, `line`)."""

    bins: int
    row_line: int
    line: int


@kernel
def back_project(
    arrays: tuple[np.ndarray, ...], views: np.ndarray, xs: np.ndarray, ys: np.ndarray, setting: Setting, layout: Layout
) -> None:
    """Fills the sums of a few `ys`.

    `arrays` are flat: the filtered views, the fan angles, room for a tile's (y, x, sector, line), and the sums.
    """
    _, _, sectors, out = arrays
    voxel_stride, sector_stride = layout.bins * layout.line, setting.sectors * layout.line
    for left in range(0, len(xs), TILE):
        right = min(len(xs), left + TILE)
        for at in range(0, len(ys) * TILE * sector_stride, WIDTH):
            store(sectors, at, zeros())
        for counting_pass in range(setting.sectors > 0, -1, -1):
            for view in range(len(views)):
                for j in range(len(ys)):
                    for i in range(left, right):
                        places = (j * len(xs) + i) * voxel_stride, (j * TILE + i - left) * sector_stride
                        _visit(arrays, views, view, xs[i], ys[j], places, setting, layout, counting_pass == 1)
            if counting_pass:
                for at in range(0, len(ys) * TILE * sector_stride, WIDTH):
                    total = load(sectors, at)
                    evening = f32(np.pi / setting.sectors) / most(total, UNSEEN)
                    store(sectors, at, between(total, UNSEEN, np.inf, evening))
        if setting.hold and setting.sectors:
            for j in range(len(ys)):
                for i in range(left, right):
                    places = (j * len(xs) + i) * voxel_stride, (j * TILE + i - left) * sector_stride
                    _hold(out, sectors, places, setting, layout)


@inlined
def _visit(
    arrays: tuple[np.ndarray, ...],
    views: np.ndarray,
    view: int,
    x: Any,
    y: Any,
    places: tuple[int, int],
    s: Setting,
    layout: Layout,
    counting_pass: bool,
) -> None:
    """Adds one view to one z-line: its weights to the sectors, or its values to the sums."""
    filtered, fan_angles, sectors, out = arrays
    lateral = x * views[view, COS] + y * views[view, SIN]
    depth = views[view, RADIUS] - (x * views[view, SIN] - y * views[view, COS])
    magnification = s.distance / depth if s.distance else f32(1)
    column = (lateral * magnification - s.first_u) * (f32(1) / s.pixel)
    if x * x + y * y > s.radius * s.radius or magnification <= 0 or not 0 <= column < s.columns - 1:
        return
    left, stretch = int(column), magnification if s.cone else f32(1)
    row, step = views[view, HEIGHT] * stretch - views[view, FIRST_ROW], s.rise * stretch
    weight = views[view, WEIGHT] * (magnification if s.paired else magnification * magnification)
    source = filtered, (view * s.columns + left) * layout.bins * layout.row_line, column - f32(left), s.rows
    if not s.sectors:
        for k in range(0, s.slices, WIDTH):
            _add(source, row + f32(k) * step, step, zeros() + weight, out, places[0] + k, layout)
        return
    direction = views[view, ANGLE] - fan_angles[np.uint64(left)] if s.paired else f32(0.5) * views[view, ANGLE]
    turns = direction * f32(1 / np.pi)
    sector = (turns - np.floor(turns)) * f32(s.sectors)
    first = min(int(sector), s.sectors - 1)
    onward, second = sector - f32(first), first + 1 if first + 1 < s.sectors else 0
    this, following = places[1] + first * layout.line, places[1] + second * layout.line
    # The rate at which the ray's direction turns, as the voxel sees it: cos²γ · radius / depth.
    turning = views[view, RADIUS] * depth / (depth * depth + lateral * lateral) if s.distance and s.paired else f32(1)
    reach, middle = s.half_height + f32(0.5), views[view, MIDDLE]
    start = int(clipped((middle - reach - row) / step, f32(0), f32(s.slices)))
    stop = int(clipped((middle + reach - row) / step + f32(1), f32(0), f32(s.slices)))
    for k in range(start // WIDTH * WIDTH, stop if stop > start else 0, WIDTH):
        inside = reach - absolute((counting() + k) * step + (row - middle))
        ramp = clipped(inside * (f32(1) / max(f32(1), f32(TAPER) * reach)), 0, 1)
        window = ramp * ramp * (3 - 2 * ramp)
        if counting_pass:
            angle = window * (views[view, WEIGHT] * turning)
            store(sectors, this + k, load(sectors, this + k) + angle * (f32(1) - onward))
            store(sectors, following + k, load(sectors, following + k) + angle * onward)
        else:
            evened = load(sectors, this + k) * (f32(1) - onward) + load(sectors, following + k) * onward
            _add(source, row + f32(k) * step, step, window * evened * weight, out, places[0] + k, layout)


@inlined
def _add(source: tuple[Any, ...], row: Any, step: Any, weight: Any, out: np.ndarray, at: int, layout: Layout) -> None:
    """Adds to a vector of voxels from `row` on. Past the first or last row, that row holds.

    `source` is the filtered views, where the left column starts, the right column's share, and the count of rows.
    """
    filtered, read, share, rows = source
    top, end = f32(rows - 1), row + f32(WIDTH - 1) * step
    place = clipped(counting() * step + row, 0, top)
    if WIDTH < 16:  # without AVX-512, a permute costs several loads
        first, last = clipped(row, f32(0), top), clipped(end, f32(0), top) - f32(WIDTH - 1)
        lowest = np.floor(min(first, last))
        spread = max(first, last) - lowest
        if spread <= 3 and (step <= 1 or (row >= 0 and end <= top)):
            shifted = filtered, read + int(lowest), share
            _add_shifted(shifted, place - (counting() + lowest), spread > 2, weight, out, at, layout)
            return
    below, last_row = floor(place), int(clipped(end + f32(0.001), f32(0), top))
    base = window_start(max(0, int(min(row, top) - f32(0.001))), last_row + 2)
    while base <= last_row:
        kept, index = between(below, base, base + 2 * WIDTH - 1, weight), below - base
        upper, here, to = kept * (place - below), read + base, at
        for _ in range(layout.bins):
            there = here + layout.bins * layout.row_line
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
    filtered, here, share = source
    past_0, past_1, past_2 = clipped(ahead, 0, 1), clipped(ahead - 1, 0, 1), most(ahead - 2, 0)
    weights = 1 - past_0, past_0 - past_1, past_1 - past_2, past_2
    right = weight * share
    left = weight - right
    for _ in range(layout.bins):
        near = _blend(filtered, here, weights, four)
        far = _blend(filtered, here + layout.bins * layout.row_line, weights, four)
        store(out, at, load(out, at) + left * near + right * far)
        here, at = here + layout.row_line, at + layout.line


@inlined
def _blend(filtered: np.ndarray, at: int, weights: tuple[Any, ...], four: bool) -> Any:
    total = weights[0] * load(filtered, at) + weights[1] * load(filtered, at + 1) + weights[2] * load(filtered, at + 2)
    return total + weights[3] * load(filtered, at + 3) if four else total


@inlined
def _hold(out: np.ndarray, sectors: np.ndarray, places: tuple[int, int], s: Setting, layout: Layout) -> None:
    """Gives each voxel of a z-line that lacks a sector the value of the nearest one that has them all."""
    (at, first), last = places, -1
    for k in range(s.slices + 1):
        if k < s.slices:
            seen = 0
            for sector in range(s.sectors):
                seen += sectors[np.uint64(first + sector * layout.line + k)] > 0
            if seen < s.sectors:
                continue
        elif last < 0:
            return
        for unseen in range(last + 1, k):
            nearest = last if k == s.slices or (last >= 0 and unseen - last < k - unseen) else k
            for b in range(layout.bins):
                out[at + b * layout.line + unseen] = out[at + b * layout.line + nearest]
        last = k
