# mypy: disable-error-code="no-untyped-def"
"""Joseph's method ray by ray, for poses that are too steep for strips. Each lane follows one row in one bin."""

import triton
import triton.language as tl

from polytomo.projection.triton.blocks import block, greatest
from polytomo.projection.triton.launching import kernel


@kernel
def trace(
    out, count, given, vectors, rows, columns, bins, nz, ny, nx, z_mm, y_mm, x_mm,
    FROM_SOURCE: tl.constexpr, BACK: tl.constexpr, ITEMS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Projects (y, x, z, bin) to (bin, view, row, column) or, if `BACK`, adds the transpose to the volume.

    A ray steps along its main axis, and interpolates along the two others, a and b.
    """
    ray, lane = block(ITEMS, LANES)
    row, channel = lane // bins, lane % bins
    exists, fields = (ray < count) & (row < rows), vectors + tl.minimum(ray, count - 1) * 12
    x, y, z = _at_row(fields, row)
    dx, dy, dz = _at_row(fields + 6, row)
    main = tl.where(tl.abs(dz) > tl.maximum(tl.abs(dx), tl.abs(dy)), 2, tl.where(tl.abs(dx) > tl.abs(dy), 0, 1))
    start, start_a, start_b = _main_first(main, x, y, z)
    way, way_a, way_b = _main_first(main, dx, dy, dz)
    steps, count_a, count_b = _main_first(main, nx, ny, nz)
    x_stride = nz.to(tl.int64) * bins
    stride, stride_a, stride_b = _main_first(main, x_stride, x_stride * (nx + 2), bins)
    corner = x_stride * (nx + 3) + channel  # the first voxel within the volume's border
    step_mm, a_mm, b_mm = _main_first(main, x_mm, y_mm, z_mm)
    # The source may be many thousands of voxels away, so float32 will do only from the grid's edge on.
    slope_a, slope_b = (way_a / way).to(tl.float32), (way_b / way).to(tl.float32)
    from_a, from_b = (start_a - start * way_a / way).to(tl.float32), (start_b - start * way_b / way).to(tl.float32)
    length = tl.sqrt(step_mm * step_mm + slope_a * slope_a * a_mm * a_mm + slope_b * slope_b * b_mm * b_mm)
    first, last = tl.zeros((ITEMS, LANES), tl.float32), tl.where(exists, steps, 0).to(tl.float32)
    if FROM_SOURCE:
        source = tl.minimum(tl.maximum(tl.ceil(start).to(tl.float32), first), last)
        first, last = tl.where(way > 0, source, first), tl.where(way > 0, last, source)
    at = (channel.to(tl.int64) * count + ray // columns * columns) * rows + row.to(tl.int64) * columns + ray % columns
    value = tl.load(given + at, exists, 0.0) * length if BACK else tl.zeros((ITEMS, LANES), tl.float32)
    for step in range(greatest(last).to(tl.int32)):
        a, b, wanted = from_a + step * slope_a, from_b + step * slope_b, (step >= first) & (step < last)
        cell_a, cell_b = tl.floor(a), tl.floor(b)
        near = corner + step * stride + cell_a.to(tl.int64) * stride_a + cell_b.to(tl.int64) * stride_b
        for i in tl.static_range(2):
            for j in tl.static_range(2):
                inside = wanted & (cell_a >= -i) & (cell_a < count_a - i) & (cell_b >= -j) & (cell_b < count_b - j)
                weight = (a - cell_a if i else 1 - (a - cell_a)) * (b - cell_b if j else 1 - (b - cell_b))
                if BACK:
                    tl.atomic_add(out + (near + i * stride_a + j * stride_b), weight * value, inside, sem="relaxed")
                else:
                    value += weight * tl.load(given + (near + i * stride_a + j * stride_b), inside, 0.0)
    if not BACK:
        tl.store(out + at, value * length, exists)


@triton.jit
def _at_row(fields, row):
    """Reads a vector and its change per row, and returns the vector's x, y and z at `row`."""
    x = tl.load(fields) + row * tl.load(fields + 3)
    y = tl.load(fields + 1) + row * tl.load(fields + 4)
    return x, y, tl.load(fields + 2) + row * tl.load(fields + 5)


@triton.jit
def _main_first(main, x, y, z):
    """Rotates three values so that the main axis's comes first."""
    first = tl.where(main == 0, x, tl.where(main == 1, y, z))
    second = tl.where(main == 0, y, tl.where(main == 1, z, x))
    return first, second, tl.where(main == 0, z, tl.where(main == 1, x, y))
