"""The steps of FBP's back-projection: where a view sees a z-line, and how it is weighted there."""

from typing import Any

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    absolute,
    between,
    clipped,
    counting,
    inlined,
    load,
    most,
    store,
    zeros,
)
from polytomo.projection.cpu.z_lines import Layout, add_rows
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


@inlined
def locate(views: np.ndarray, view: int, x: Any, y: Any, s: Setting) -> tuple[Any, Any, Any, Any]:
    """Returns a z-line's offset from a view's central ray, its depth, its magnification and its column."""
    lateral = x * views[view, COS] + y * views[view, SIN]
    depth = views[view, RADIUS] - (x * views[view, SIN] - y * views[view, COS])
    magnification = s.distance / depth if s.distance else f32(1)
    return lateral, depth, magnification, (lateral * magnification - s.first_u) * (f32(1) / s.pixel)


@inlined
def distance_weight(x: Any, y: Any, seen: tuple[Any, ...], s: Setting) -> Any:
    """Returns a z-line's weight for its distance from the source, or zero if it lies outside the field or the panel."""
    _, _, magnification, column = seen
    if x * x + y * y > s.radius * s.radius or magnification <= 0 or not 0 <= column < s.columns - 1:
        return f32(0)
    return magnification if s.paired else magnification * magnification


@inlined
def visit(
    views: np.ndarray,
    view: int,
    seen: tuple[Any, ...],
    source: tuple[Any, ...],
    target: tuple[Any, ...],
    own: tuple[Any, ...],
    s: Setting,
    counting_pass: bool,
) -> tuple[int, int]:
    """Adds a view's weights to a z-line's sectors, or its values to the target. Returns the slices that it saw.

    `target` is an array, where to add in it, its layout and a weight. `own` is the sectors, where this z-line's start,
    and its fan angle.
    """
    (lateral, depth, magnification, _), (out, at, layout, scale), (sectors, start, fan_angle) = seen, target, own
    stretch, weight = magnification if s.cone else f32(1), views[view, WEIGHT] * scale
    row, step = views[view, HEIGHT] * stretch - views[view, FIRST_ROW], s.rise * stretch
    if not s.sectors:
        for k in range(0, s.slices, WIDTH):
            add_rows(source, s.rows, row + f32(k) * step, step, zeros() + weight, out, at + k, layout)
        return 0, s.slices
    turns = (views[view, ANGLE] - fan_angle if s.paired else f32(0.5) * views[view, ANGLE]) * f32(1 / np.pi)
    sector = (turns - np.floor(turns)) * f32(s.sectors)
    first = min(int(sector), s.sectors - 1)
    onward, second = sector - f32(first), first + 1 if first + 1 < s.sectors else 0
    this, following = start + first * layout.line, start + second * layout.line
    # The rate at which the ray's direction turns, as the voxel sees it: cos²γ · radius / depth.
    turning = views[view, RADIUS] * depth / (depth * depth + lateral * lateral) if s.distance and s.paired else f32(1)
    reach, middle = s.half_height + f32(0.5), views[view, MIDDLE]
    low = int(clipped((middle - reach - row) / step, f32(0), f32(s.slices)))
    high = int(clipped((middle + reach - row) / step + f32(1), f32(0), f32(s.slices)))
    low, high = (low // WIDTH * WIDTH, high) if high > low else (0, 0)
    for k in range(low, high, WIDTH):
        inside = reach - absolute((counting() + k) * step + (row - middle))
        ramp = clipped(inside * (f32(1) / max(f32(1), f32(TAPER) * reach)), 0, 1)
        window = ramp * ramp * (3 - 2 * ramp)
        if counting_pass:
            angle = window * (views[view, WEIGHT] * turning)
            store(sectors, this + k, load(sectors, this + k) + angle * (f32(1) - onward))
            store(sectors, following + k, load(sectors, following + k) + angle * onward)
        else:
            evened = load(sectors, this + k) * (f32(1) - onward) + load(sectors, following + k) * onward
            add_rows(source, s.rows, row + f32(k) * step, step, window * evened * weight, out, at + k, layout)
    return low, high


@inlined
def clear(values: np.ndarray, start: int, stop: int) -> None:
    for at in range(start, stop, WIDTH):
        store(values, at, zeros())


@inlined
def invert(sectors: np.ndarray, count: int, s: Setting) -> None:
    """Turns the sums of the views' weights into the factors that give each sector its share of half a turn."""
    for at in range(0, count, WIDTH):
        total = load(sectors, at)
        store(sectors, at, between(total, UNSEEN, np.inf, f32(np.pi / s.sectors) / most(total, UNSEEN)))


@inlined
def hold(out: np.ndarray, at: int, sectors: np.ndarray, first: int, s: Setting, layout: Layout) -> None:
    """Gives each voxel of a z-line that lacks a sector the value of the nearest one that has them all."""
    last = -1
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
