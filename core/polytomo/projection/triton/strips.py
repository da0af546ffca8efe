# mypy: disable-error-code="no-untyped-def"
"""The strip kernels, for upright and leaning columns. `ray_table` describes the discretisation.

The volume has an empty border in x and y, which spares the inner loops their bounds checks.

An item is a detector column. Unless it leans, a step's in-plane weights are computed once for all its rows and bins.
Projection only reads, and each lane sums one row of one bin. In back-projection each lane owns one slice of one bin:
it collects its rows once per strip, and adds them to two z-lines per step. So the atomic adds of a warp go to
consecutive addresses, and never to the same one unless a z-line is shorter than the warp.
"""

import triton
import triton.language as tl

from polytomo.projection import ray_table
from polytomo.projection.triton.blocks import block, greatest
from polytomo.projection.triton.launching import kernel


@kernel
def project(
    sinogram, count, volume, table, along_x, rows, columns, bins, slices, ny, nx, side, reach, taps,
    LEANS: tl.constexpr, ITEMS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Projects (y, x, z, bin) to (bin, view, row, column). A row has at most `taps` slices within `reach`."""
    ray, lane = block(ITEMS, LANES)
    fields, row, b = table + tl.minimum(ray, count - 1) * ray_table.FIELDS, lane // bins, lane % bins
    first, last, begin, end = _steps(fields, ray < count)
    axes = _axes(along_x + tl.minimum(ray, count - 1), ny, nx, slices * bins)
    across, slope, lean = _plane(fields)
    height, climb, pitch, spread, bend = _heights(fields)
    rho = row / (1 + row * bend)
    total = tl.full((ITEMS, LANES), 0, tl.float32)
    for strip in range(begin // side * side, end, side):
        middle = 0.5 * (tl.maximum(first, strip) + tl.minimum(last, strip + side) - 1)
        z = height + middle * climb + rho * (pitch + middle * spread)
        for tap in range(0, taps, 2):
            k = tl.floor(z - reach) + (1 + tap)
            has_lower, has_upper = (row < rows) & (k >= 0) & (k < slices), (row < rows) & (k >= -1) & (k < slices - 1)
            at = k.to(tl.int32) * bins + b
            lower, upper = tl.full((ITEMS, LANES), 0, tl.float32), tl.full((ITEMS, LANES), 0, tl.float32)
            for step in range(tl.maximum(begin, strip), tl.minimum(end, strip + side)):
                place = across + step * slope + k * lean if LEANS else across + step * slope
                left, right, share = _lines(volume, step, first, last, place, axes)
                lower += tl.load(left + at, has_lower, 0.0) * (1 - share)
                lower += tl.load(right + at, has_lower, 0.0) * share
                if LEANS:
                    left, right, share = _lines(volume, step, first, last, place + lean, axes)
                upper += tl.load(left + (at + bins), has_upper, 0.0) * (1 - share)
                upper += tl.load(right + (at + bins), has_upper, 0.0) * share
            total += lower * _tent(z - k, reach) + upper * _tent(z - k - 1, reach)
    shortest, rise, fan = _lengths(fields)
    total *= shortest * tl.sqrt(1 + (rise + rho * fan) * (rise + rho * fan))
    pixel = (b.to(tl.int64) * count + ray // columns * columns) * rows + row.to(tl.int64) * columns
    tl.store(sinogram + pixel + ray % columns, total, (ray < count) & (row < rows))


@kernel
def back_project(
    volume, count, sinogram, table, along_x, rows, bins, slices, ny, nx, side, reach,
    LEANS: tl.constexpr, ITEMS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Adds (view, column, row, bin) to (y, x, z, bin). The lanes start at the lowest slice that a column touches.

    The launch's third axis divides the steps, so that the programs which run together add to one band of the volume.
    """
    ray, lane = block(ITEMS, LANES)
    fields, b = table + tl.minimum(ray, count - 1) * ray_table.FIELDS, lane % bins
    first, last, begin, end = _steps(fields, ray < count)
    axes = _axes(along_x + tl.minimum(ray, count - 1), ny, nx, slices * bins)
    across, slope, lean = _plane(fields)
    height, climb, pitch, spread, bend = _heights(fields)
    shortest, rise, fan = _lengths(fields)
    rho_end = rows / (1 + rows * bend)
    span = tl.cdiv(tl.maximum(nx, ny), side * tl.num_programs(2)) * side
    begin, end = tl.maximum(begin, tl.program_id(2) * span), tl.minimum(end, (tl.program_id(2) + 1) * span)
    for strip in range(begin // side * side, end, side):
        start, stop = tl.maximum(first, strip), tl.minimum(last, strip + side)
        middle = 0.5 * (start + stop - 1)
        bottom, spacing = height + middle * climb, pitch + middle * spread
        k = tl.maximum(tl.floor(bottom + tl.minimum(rho_end * spacing, 0.0) - reach) + 1, 0.0) + lane // bins
        centre, radius = (k - bottom) / spacing, reach / tl.abs(spacing)
        low = tl.minimum(tl.maximum(centre - radius, -0.5), rho_end)
        high = tl.minimum(tl.maximum(centre + radius, -0.5), rho_end)
        lowest = tl.ceil(low / (1 - low * bend)).to(tl.int32)
        highest = tl.minimum(tl.floor(high / (1 - high * bend)).to(tl.int32), rows - 1)
        taps = tl.where((stop > start) & (k < slices), highest - lowest + 1, 0)
        most_taps = greatest(taps)
        if most_taps > 0:
            value, at = tl.full((ITEMS, LANES), 0, tl.float32), k.to(tl.int32) * bins + b
            for tap in range(most_taps):
                row = lowest + tap
                rho = row / (1 + row * bend)
                weight = _tent(bottom + rho * spacing - k, reach)
                length = shortest * tl.sqrt(1 + (rise + rho * fan) * (rise + rho * fan))
                measured = tl.load(sinogram + ray * rows * bins + (row * bins + b), tap < taps, 0.0)
                value += tl.where(tap < taps, weight * length * measured, 0.0)
            for step in range(tl.maximum(begin, strip), tl.minimum(end, strip + side)):
                place = across + step * slope + k * lean if LEANS else across + step * slope
                left, right, share = _lines(volume, step, first, last, place, axes)
                wanted = (value != 0) & (step >= first) & (step < last)
                tl.atomic_add(left + at, value * (1 - share), wanted, sem="relaxed")
                tl.atomic_add(right + at, value * share, wanted, sem="relaxed")


@triton.jit
def _lines(volume, step, first, last, place, axes):
    """Returns the two z-lines between which a step lies, and the second one's share.

    Steps beside the grid, and those that a ray does not take, fall on the volume's empty border.
    """
    width, main_stride, cross_stride, length = axes
    held = tl.minimum(tl.maximum(place + 1, 0.0), width + 1.0)
    cell = tl.minimum(held.to(tl.int32), width)
    line = tl.where((step >= first) & (step < last), (step + 1) * main_stride + cell * cross_stride, 0)
    return volume + line.to(tl.int64) * length, volume + (line + cross_stride).to(tl.int64) * length, held - cell


@triton.jit
def _tent(distance, reach):
    return tl.minimum(tl.maximum(reach - tl.abs(distance), 0.0), 1.0)


@triton.jit
def _steps(fields, exists):
    """Returns each ray's first step and the one after its last, and then the same for the whole block."""
    first = tl.load(fields + ray_table.FIRST).to(tl.int32)
    last = tl.where(exists, tl.load(fields + ray_table.LAST).to(tl.int32), 0)
    end = greatest(last)
    return first, last, -greatest(-tl.where(last > first, first, end)), end


@triton.jit
def _axes(along_x, ny, nx, length):
    """Returns the voxels across each ray's main axis, the strides in z-lines along and across it, and their length."""
    is_x = tl.load(along_x) != 0
    return tl.where(is_x, ny, nx), tl.where(is_x, 1, nx + 2), tl.where(is_x, nx + 2, 1), length


@triton.jit
def _plane(fields):
    return tl.load(fields + ray_table.ACROSS), tl.load(fields + ray_table.SLOPE), tl.load(fields + ray_table.LEAN)


@triton.jit
def _heights(fields):
    height, climb = tl.load(fields + ray_table.HEIGHT), tl.load(fields + ray_table.CLIMB)
    pitch, spread = tl.load(fields + ray_table.PITCH), tl.load(fields + ray_table.SPREAD)
    return height, climb, pitch, spread, tl.load(fields + ray_table.BEND)


@triton.jit
def _lengths(fields):
    return tl.load(fields + ray_table.STEP), tl.load(fields + ray_table.RISE), tl.load(fields + ray_table.FAN)
