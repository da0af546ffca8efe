"""FBP's back-projection, a z-line of voxels at a time. `filtered_views` describes the weights.

Both kernels fill the sums of a few `ys`. Their `arrays` are flat: the filtered views, the fan angles, room for the
sectors, and the sums.
"""

from typing import Any

import numpy as np

from polytomo.projection.cpu.lanes import (
    WIDTH,
    clipped,
    inlined,
    kernel,
    load,
    store,
)
from polytomo.projection.cpu.view_weights import clear, distance_weight, hold, invert, locate, visit
from polytomo.projection.cpu.z_lines import Layout
from polytomo.projection.filtered_views import (
    Setting,
)

f32 = np.float32
TILE = 16  # z-lines along each side of a square whose sums stay in the cache while all views pass


@kernel
def by_line(
    arrays: tuple[np.ndarray, ...], views: np.ndarray, xs: np.ndarray, ys: np.ndarray, s: Setting, layout: Layout
) -> None:
    """Interpolates and weights each view for each z-line."""
    filtered, fan_angles, sectors, out = arrays
    voxel_stride, sector_stride = layout.bins * layout.line, s.sectors * layout.line
    to_right = layout.bins * layout.row_line
    for left in range(0, len(xs), TILE):
        right = min(len(xs), left + TILE)
        clear(sectors, 0, len(ys) * TILE * sector_stride)
        for counting_pass in range(s.sectors > 0, -1, -1):
            for view in range(len(views)):
                for j in range(len(ys)):
                    for i in range(left, right):
                        seen = locate(views, view, xs[i], ys[j], s)
                        weight = distance_weight(xs[i], ys[j], seen, s)
                        if weight == 0:
                            continue
                        column = int(seen[3])
                        source = filtered, (view * s.columns + column) * to_right, to_right, seen[3] - f32(column)
                        target = out, (j * len(xs) + i) * voxel_stride, layout, weight
                        own = sectors, (j * TILE + i - left) * sector_stride, fan_angles[np.uint64(column)]
                        visit(views, view, seen, source, target, own, s, counting_pass == 1)
            if counting_pass:
                invert(sectors, len(ys) * TILE * sector_stride, s)
        if s.hold and s.sectors:
            for j in range(len(ys)):
                for i in range(left, right):
                    hold(
                        out, (j * len(xs) + i) * voxel_stride, sectors, (j * TILE + i - left) * sector_stride, s, layout
                    )


@kernel
def by_block(
    arrays: tuple[np.ndarray, ...],
    views: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    s: Setting,
    layout: Layout,
    side: int,
    columns: np.ndarray,
) -> None:
    """Lets a square of `side` z-lines share the rows and the helical weights of its centre, as a narrow cone allows.

    A view's columns are interpolated to the slices once, into the zeros of `columns`. Each z-line then blends two.
    """
    filtered, fan_angles, sectors, out = arrays
    stride, to_right = layout.bins * layout.line, layout.bins * layout.row_line
    for top in range(0, len(ys), side):
        for left in range(0, len(xs), side):
            bottom, right = min(len(ys), top + side), min(len(xs), left + side)
            corners = xs[left], xs[right - 1], ys[top], ys[bottom - 1]
            nearest_x, nearest_y = clipped(f32(0), corners[0], corners[1]), clipped(f32(0), corners[2], corners[3])
            if nearest_x * nearest_x + nearest_y * nearest_y > s.radius * s.radius:
                continue
            x, y = f32(0.5) * (corners[0] + corners[1]), f32(0.5) * (corners[2] + corners[3])
            clear(sectors, 0, s.sectors * layout.line)
            for counting_pass in range(s.sectors > 0, -1, -1):
                for view in range(len(views)):
                    centre, (first, stop) = locate(views, view, x, y, s), _columns_seen(views, view, corners, s)
                    count = min(stop - first, len(columns) // stride)
                    source = filtered, (view * s.columns + first) * to_right, 0, f32(0)
                    target = columns, 0, Layout(count * layout.bins, layout.row_line, layout.line), f32(1)
                    own = sectors, 0, fan_angles[np.uint64(clipped(centre[3], f32(0), f32(s.columns - 1)))]
                    low, high = visit(views, view, centre, source, target, own, s, counting_pass == 1)
                    if counting_pass or high <= low:
                        continue
                    for j in range(top, bottom):
                        for i in range(left, right):
                            seen = locate(views, view, xs[i], ys[j], s)
                            weight = distance_weight(xs[i], ys[j], seen, s)
                            if weight > 0:
                                column = clipped(int(seen[3]) - first, 0, count - 2)
                                share, at = seen[3] - f32(first + column), (j * len(xs) + i) * stride
                                _blend(columns, column * stride, share, weight, out, at, low, high, layout)
                    for at in range(0, count * stride, layout.line):
                        clear(columns, at + low, at + high)
                if counting_pass:
                    invert(sectors, s.sectors * layout.line, s)
            if s.hold and s.sectors:
                for j in range(top, bottom):
                    for i in range(left, right):
                        hold(out, (j * len(xs) + i) * stride, sectors, 0, s, layout)


@inlined
def _columns_seen(views: np.ndarray, view: int, corners: tuple[Any, ...], s: Setting) -> tuple[int, int]:
    """Returns the first column that a square's z-lines read, and the one after the last."""
    low, high = f32(s.columns - 2), f32(0)
    for corner in range(4):
        column = locate(views, view, corners[corner % 2], corners[2 + corner // 2], s)[3]
        low, high = min(low, column), max(high, column)
    return int(max(low, f32(0))), int(min(high, f32(s.columns - 2))) + 2


@inlined
def _blend(
    columns: np.ndarray,
    read: int,
    share: Any,
    weight: Any,
    out: np.ndarray,
    at: int,
    low: int,
    high: int,
    layout: Layout,
) -> None:
    """Adds two neighbouring columns, which are already on the slices, to a z-line."""
    stride, right = layout.bins * layout.line, weight * share
    for line in range(0, stride, layout.line):
        for k in range(line + low, line + high, WIDTH):
            near, far = load(columns, read + k), load(columns, read + stride + k)
            store(out, at + k, load(out, at + k) + near * (weight - right) + far * right)
