# mypy: disable-error-code="no-untyped-def"
"""FBP's back-projection. An item is a z-line, whose slices and bins share each view's column and distance weight."""

import math

import triton.language as tl

from polytomo.projection import filtered_views
from polytomo.projection.triton.blocks import block
from polytomo.projection.triton.launching import kernel


@kernel
def visit_views(
    out, count, filtered, table, seen, fan_angles, xs, ys, sectors,
    views, columns, rows, bins, slices, sector_count, first_u, pixel, distance, rise, reach, taper, cone, paired,
    HELICAL: tl.constexpr, COUNTING: tl.constexpr, ITEMS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Runs a `Pass`: `out` is its sectors if `COUNTING`, with one bin, and otherwise its sums.

    `seen` holds the lowest and the highest slice that each view can see, so that a block skips the others.
    """
    line, lane = block(ITEMS, LANES)
    k, b = lane // bins, lane % bins
    exists = (line < count) & (k < slices)
    x, y = tl.load(xs + line, line < count, 0.0), tl.load(ys + line, line < count, 0.0)
    bottom, top = tl.program_id(1) * LANES // bins, (tl.program_id(1) * LANES + LANES - 1) // bins
    total = tl.zeros((ITEMS, LANES), tl.float32)
    for view in range(views):
        if (tl.load(seen + 2 * view) <= top) & (tl.load(seen + 2 * view + 1) >= bottom):
            fields = table + view * filtered_views.FIELDS
            cos, sin = tl.load(fields + filtered_views.COS), tl.load(fields + filtered_views.SIN)
            radius, weight = tl.load(fields + filtered_views.RADIUS), tl.load(fields + filtered_views.WEIGHT)
            lateral, depth = x * cos + y * sin, radius - (x * sin - y * cos)
            magnification = tl.where(distance > 0, distance / depth, 1.0)
            column = (lateral * magnification - first_u) / pixel
            hits = (magnification > 0) & (column >= 0) & (column < columns - 1)
            column, magnification = tl.where(hits, column, 0.0), tl.where(hits, magnification, 0.0)
            left = column.to(tl.int32)
            height = tl.load(fields + filtered_views.HEIGHT) + k * rise
            row = height * tl.where(cone != 0, magnification, 1.0) - tl.load(fields + filtered_views.FIRST_ROW)
            weights = weight * magnification * tl.where(paired != 0, 1.0, magnification)
            wanted = exists & hits
            if HELICAL:
                angle = tl.load(fields + filtered_views.ANGLE)
                turns = tl.where(paired != 0, angle - tl.load(fan_angles + left), angle / 2) / math.pi
                sector = (turns - tl.floor(turns)) * sector_count
                first = tl.minimum(sector.to(tl.int32), sector_count - 1)
                onward, second = sector - first, tl.where(first + 1 < sector_count, first + 1, 0)
                this = sectors + (line * sector_count + first) * slices + k
                following = sectors + (line * sector_count + second) * slices + k
                ramp = tl.minimum((reach - tl.abs(row - tl.load(fields + filtered_views.MIDDLE))) / taper, 1.0)
                window, wanted = ramp * ramp * (3 - 2 * ramp), wanted & (ramp > 0)
                if COUNTING:
                    turning = radius * depth / (depth * depth + lateral * lateral)
                    swept = window * weight * tl.where((distance > 0) & (paired != 0), turning, 1.0)
                    tl.atomic_add(this, swept * (1 - onward), wanted, sem="relaxed")  # no other lane adds to these
                    tl.atomic_add(following, swept * onward, wanted, sem="relaxed")
                else:
                    evened = tl.load(this, wanted, 0.0) * (1 - onward) + tl.load(following, wanted, 0.0) * onward
                    weights = weights * window * evened
            if not COUNTING:
                place = tl.minimum(tl.maximum(row, 0.0), rows - 1.0)  # past the first or last row, that row holds
                below, across = place.to(tl.int32), column - left
                near = filtered + (left.to(tl.int64) + columns.to(tl.int64) * view) * rows * bins + (below * bins + b)
                above = near + tl.where(below < rows - 1, bins, 0)
                lower = tl.load(near, wanted, 0.0) * (1 - across) + tl.load(near + rows * bins, wanted, 0.0) * across
                upper = tl.load(above, wanted, 0.0) * (1 - across) + tl.load(above + rows * bins, wanted, 0.0) * across
                total += weights * (lower + (upper - lower) * (place - below))
    if not COUNTING:
        tl.store(out + line * slices * bins + lane, total, exists)
