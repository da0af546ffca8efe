"""The weighted back-projection of filtered views, a z-line of voxels at a time."""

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
    store,
    window_start,
    zeros,
)

f32 = np.float32
TILE = 16

# A view: its angle, the source's distance from the axis, and its weight. Slice k is at row
# (HEIGHT + k·rise)·magnification − FIRST_ROW, and the whole detector's middle is at row MIDDLE.
COS, SIN, ANGLE, RADIUS, WEIGHT, HEIGHT, FIRST_ROW, MIDDLE = range(8)


class Setting(NamedTuple):
    """The views are (view, column, bin, line of rows), on flat upright panels `distance` from the source."""

    bins: int
    columns: int
    rows: int
    row_line: int
    slices: int
    line: int
    first_u: np.float32
    pixel: np.float32
    distance: np.float32  # 0 in a parallel beam
    cone: bool
    rise: np.float32
    power: int  # of the magnification that weights a voxel
    radius: np.float32  # voxels further from the axis stay empty
    sectors: int  # 0 if the views' weights are final; else a voxel's weights are evened out over this many directions
    period: np.float32  # π if rays that run back along a line share a sector, 2π if only whole turns do
    half_height: np.float32  # of the whole detector, in rows
    hold: bool  # whether voxels seen from too few directions copy the nearest one along z that is seen


@kernel
def back_project(
    filtered: np.ndarray,
    views: np.ndarray,
    fan_angles: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    setting: Setting,
    sectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fills `out`, (y, x, bin, line), for a few `ys`. `sectors` is scratch: (y, x in the tile, sector, line)."""
    voxel_stride, sector_stride = setting.bins * setting.line, setting.sectors * setting.line
    for left in range(0, len(xs), TILE):
        right = min(len(xs), left + TILE)
        for at in range(0, len(ys) * TILE * sector_stride, WIDTH):
            store(sectors, at, zeros())
        for counting_pass in range(setting.sectors > 0, -1, -1):
            for view in range(len(views)):
                for j in range(len(ys)):
                    for i in range(left, right):
                        places = (j * len(xs) + i) * voxel_stride, (j * TILE + i - left) * sector_stride
                        arrays = filtered, fan_angles, sectors, out
                        _visit(arrays, views, view, xs[i], ys[j], places, setting, counting_pass == 1)
            if counting_pass:
                for at in range(0, len(ys) * TILE * sector_stride, WIDTH):
                    total = load(sectors, at)
                    store(sectors, at, between(total, 1e-7, np.inf, f32(np.pi / setting.sectors) / most(total, 1e-7)))
        if setting.hold and setting.sectors:
            for j in range(len(ys)):
                for i in range(left, right):
                    _hold(
                        out, (j * len(xs) + i) * voxel_stride, sectors, (j * TILE + i - left) * sector_stride, setting
                    )


@inlined
def _visit(
    arrays: tuple[np.ndarray, ...],
    views: np.ndarray,
    view: int,
    x: Any,
    y: Any,
    places: tuple[int, int],
    s: Setting,
    counting_pass: bool,
) -> None:
    """One view's part in one z-line: of the directions that it is seen from, or of its values."""
    filtered, fan_angles, sectors, out = arrays
    depth = views[view, RADIUS] - (x * views[view, SIN] - y * views[view, COS])
    magnification = s.distance / depth if s.distance else f32(1)
    column = ((x * views[view, COS] + y * views[view, SIN]) * magnification - s.first_u) * (f32(1) / s.pixel)
    if x * x + y * y > s.radius * s.radius or magnification <= 0 or not 0 <= column < s.columns - 1:
        return
    left, stretch = int(column), magnification if s.cone else f32(1)
    row, step = views[view, HEIGHT] * stretch - views[view, FIRST_ROW], s.rise * stretch
    weight = views[view, WEIGHT] * (magnification * magnification if s.power == 2 else magnification)
    read, share = (view * s.columns + left) * s.bins * s.row_line, column - f32(left)
    if not s.sectors:
        for k in range(0, s.slices, WIDTH):
            _add(filtered, read, share, row + f32(k) * step, step, zeros() + weight, out, places[0] + k, s)
        return
    fan_angle = fan_angles[np.uint64(left)] if s.period < 4 else f32(0)
    turns = (views[view, ANGLE] - fan_angle) * (f32(1) / s.period)
    sector = (turns - np.floor(turns)) * f32(s.sectors)
    first = min(int(sector), s.sectors - 1)
    onward = sector - f32(first)
    this, following = places[1] + first * s.line, places[1] + (first + 1 if first + 1 < s.sectors else 0) * s.line
    # The rate at which the ray's direction turns, as the voxel sees it: cos²γ · radius / depth.
    turning = (f32(1) - fan_angle * fan_angle) * views[view, RADIUS] / depth if s.distance and s.period < 4 else f32(1)
    reach, middle = s.half_height + f32(0.5), views[view, MIDDLE]
    start = int(min(max((middle - reach - row) / step, f32(0)), f32(s.slices)))
    stop = int(min(max((middle + reach - row) / step + f32(1), f32(0)), f32(s.slices)))
    for k in range(start // WIDTH * WIDTH, stop if stop > start else 0, WIDTH):
        inside = (reach - absolute((counting() + k) * step + (row - middle))) * (f32(1) / max(f32(1), f32(0.3) * reach))
        ramp = least(most(inside, 0), 1)
        window = ramp * ramp * (3 - 2 * ramp)
        if counting_pass:
            angle = window * (views[view, WEIGHT] * turning)
            store(sectors, this + k, load(sectors, this + k) + angle * (f32(1) - onward))
            store(sectors, following + k, load(sectors, following + k) + angle * onward)
        else:
            evened = load(sectors, this + k) * (f32(1) - onward) + load(sectors, following + k) * onward
            _add(filtered, read, share, row + f32(k) * step, step, window * evened * weight, out, places[0] + k, s)


@inlined
def _add(
    filtered: np.ndarray, read: int, share: Any, row: Any, step: Any, weight: Any, out: np.ndarray, at: int, s: Setting
) -> None:
    """Adds a vector of voxels, interpolated between two columns. Past the first or last row, that row holds."""
    top = f32(s.rows - 1)
    place = least(most(counting() * step + row, 0), top)
    below = floor(place)
    last = int(min(max(row + f32(WIDTH - 1) * step + f32(0.001), f32(0)), top))
    base = window_start(max(0, int(min(row, top) - f32(0.001))), last + 2)
    while base <= last:
        kept, index = between(below, base, base + 2 * WIDTH - 1, weight), below - base
        upper, here, to = kept * (place - below), read + base, at
        for _ in range(s.bins):
            there = here + s.bins * s.row_line
            low, high = load(filtered, here), load(filtered, here + WIDTH)
            low += (load(filtered, there) - low) * share
            high += (load(filtered, there + WIDTH) - high) * share
            store(out, to, load(out, to) + (kept - upper) * pick(low, high, index) + upper * pick(low, high, index + 1))
            here, to = here + s.row_line, to + s.line
        base += 2 * WIDTH - 1


@inlined
def _hold(out: np.ndarray, at: int, sectors: np.ndarray, first: int, s: Setting) -> None:
    last = -1
    for k in range(s.slices + 1):
        if k < s.slices:
            seen = 0
            for sector in range(s.sectors):
                seen += sectors[np.uint64(first + sector * s.line + k)] > 0
            if seen < s.sectors:
                continue
        elif last < 0:
            return
        for between_them in range(last + 1, k):
            nearest = last if k == s.slices or (last >= 0 and between_them - last < k - between_them) else k
            for b in range(s.bins):
                out[at + b * s.line + between_them] = out[at + b * s.line + nearest]
        last = k
