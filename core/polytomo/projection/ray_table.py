"""The discretisation that the CPU's and the GPU's strip kernels share: Joseph's method, a detector column at a time.

The rays of a column lie in one plane. They advance in steps of one voxel along their main axis, x or y, and
interpolate linearly across it. A strip is a run of steps over which a ray rises so little that its height counts as
constant. Within a strip the plane is summed slice by slice, and these sums are resampled to the rows once.

A table row describes a column, in voxel indices. With ρ = r / (1 + r·BEND) for row r, and at step i of FIRST..LAST:

- the plane crosses slice k at ACROSS + i·SLOPE + k·LEAN;
- the row is at height HEIGHT + i·CLIMB + ρ·(PITCH + i·SPREAD);
- a sample of the row has the weight STEP·√(1 + (RISE + ρ·FAN)²), which is a step's length in mm over the aperture.

LEAN and BEND are zero for upright columns. BEND is the perspective of a column that tilts towards the source.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.geometry.scanner import ALL, Views
from polytomo.projection.footprint import HEIGHT_ERROR, row_aperture

FIRST, LAST, ACROSS, SLOPE, LEAN, HEIGHT, CLIMB, PITCH, SPREAD, BEND, STEP, RISE, FAN = range(13)
FIELDS = 13

WIDEST_STRIP = 32  # steps; wider strips would save no more work, and no longer fit the CPU's innermost cache
SOURCE_CLEARANCE = 1 / 16  # in steps: a ray starts this far from the source, where all its rows meet
MOST_PERSPECTIVE = 0.25  # of BEND times the rows, which keeps ρ far from its pole
MOST_TWIST = 0.2  # in pixels: a fan whose leaning columns twist less is projected as if they did not
SPARE_ROWS = 64  # the kernels' vectors evaluate ρ this far beyond the detector
COLUMNS_AT_ONCE = 2**14  # keeps the float64 intermediates in the cache


@dataclass(frozen=True)
class RayTable:
    fields: np.ndarray  # float32 (view, column, field)
    along_x: np.ndarray  # (view, column): whether the main axis is x
    side: int  # the steps in a strip
    aperture: float  # the height over which a row averages, in slices
    leans: bool

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid) -> "RayTable":
        """Describes every column of a geometry for which `uses_strips` holds."""
        views, _, columns = geometry.shape
        fields, along_x = np.empty((views, columns, FIELDS), np.float32), np.empty((views, columns), bool)
        aperture, together = row_aperture(geometry, grid), max(1, COLUMNS_AT_ONCE // columns)
        for start in range(0, views, together):
            block = slice(start, start + together)
            rays = _Rays.of(geometry, grid, block)
            for field, values in _describe(rays, geometry[block], grid, aperture, not geometry.upright).items():
                fields[block, :, field] = values
            along_x[block] = rays.along_x
        return cls(fields, along_x, _strip_side(geometry, grid), aperture, not geometry.upright)


def uses_strips(geometry: Geometry, grid: Grid) -> bool:
    """Says whether the strip kernels apply. Otherwise each ray is traced on its own, which is several times slower.

    They need each column's rays to lie in one plane, and both the plane and the rays within 45° of upright and level,
    as measured in voxels.
    """
    if not geometry.detector.even:
        return all(uses_strips(band, grid) for band, _, _ in geometry.bands())
    if geometry.upright:
        return True
    if geometry.beam == "fan" and _twist(geometry) > MOST_TWIST:
        return False
    rays = _sample(geometry, grid)
    with np.errstate(divide="ignore", invalid="ignore"):
        perspective = rays.bend * (geometry.detector.rows + SPARE_ROWS)
        climbs = [way[2] / way[0] for way in (rays.way, rays.way + (geometry.detector.rows - 1) * rays.way_step)]
        return bool(np.abs([rays.lean, *climbs, perspective / MOST_PERSPECTIVE]).max() <= 1)


def _twist(geometry: Geometry) -> float:
    """Returns how far, in pixels, the rays of a fan's leaning column leave one plane within the field of view."""
    detector = geometry.detector
    at_detector = np.hypot(*detector.row_steps[:, :2].T).max() * (detector.rows - 1) / 2
    return float(at_detector * geometry.field_radius_mm / detector.radius_mm / geometry.pixel_at_axis_mm[1])


def ray_vectors(geometry: Geometry, grid: Grid, views: Views = ALL, columns: Views = ALL) -> np.ndarray:
    """Returns (view, column, 4, xyz) in voxel indices: row 0's start, its change per row, and the same for its way."""
    source, source_step, pixel, pixel_step = geometry.columns(views, columns)
    vectors = source - grid.origin_mm[::-1], source_step, pixel - source, pixel_step - source_step
    return np.ascontiguousarray(np.stack(vectors, axis=2) / grid.voxel_mm[::-1])


class _Rays(NamedTuple):
    """Row r of a column starts at `start + r·start_step` and runs along `way + r·way_step`.

    These are (axis, view, column) in voxel indices, with the main axis first, then the one across it, and then z.
    """

    start: np.ndarray
    start_step: np.ndarray
    way: np.ndarray
    way_step: np.ndarray
    along_x: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid, views: Views, columns: Views = ALL) -> "_Rays":
        start, start_step, way, way_step = ray_vectors(geometry, grid, views, columns).transpose(2, 3, 0, 1).copy()
        if geometry.upright:
            start_step[:2] = way_step[:2] = 0
        elif geometry.beam == "fan" and geometry.detector.row_steps[:, :2].any():
            # All rows run as the middle one does, and cross their true rays at the axis.
            middle = (geometry.detector.rows - 1) / 2 - geometry.first_row[views, None]
            at_axis = way_step / geometry.magnification
            start -= middle * at_axis
            start_step += at_axis
            way += middle * way_step
            way_step[:] = 0
        step = start_step + way_step
        level = way[:2] * step[2] - step[:2] * way[2]  # the direction of the plane's level lines
        along_x = np.abs(level[0]) > np.abs(level[1])
        for vector in (start, start_step, way, way_step):
            vector[:2] = np.where(along_x, vector[:2], vector[1::-1])
        return cls(start, start_step, way, way_step, along_x)

    @property
    def lean(self) -> np.ndarray:
        way, step = self.way, self.start_step + self.way_step
        return (way[0] * step[1] - way[1] * step[0]) / (way[0] * step[2] - way[2] * step[0])

    @property
    def bend(self) -> np.ndarray:
        return self.way_step[0] / self.way[0]

    def path(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns where a row's ray lies across the main axis at step 0, and by how much that changes per step."""
        start, way = self.start[:2] + row * self.start_step[:2], self.way[:2] + row * self.way_step[:2]
        slope = way[1] / way[0]
        return start[1] - start[0] * slope, slope


def _sample(geometry: Geometry, grid: Grid) -> _Rays:
    """Takes a few columns of every view, each tile's among them, with all the detector's rows."""
    detector = geometry.detector
    tile_ends = np.cumsum([tile.columns for tile in detector.tiles], dtype=int) - 1
    columns = np.union1d(np.linspace(0, detector.columns - 1, 9).astype(int), tile_ends)
    return _Rays.of(geometry.window(-geometry.first_row, detector.rows), grid, ALL, columns)


def _strip_side(geometry: Geometry, grid: Grid) -> int:
    """Finds the most steps over which the steepest ray's height may count as constant.

    It depends on the whole detector, so that a window of rows gives the same values as those rows of the whole.
    """
    rays, (_, height, width) = _sample(geometry, grid), grid.voxel_mm
    main_mm, across_mm = np.where(rays.along_x, width, height), np.where(rays.along_x, height, width)
    ends = rays.way, rays.way + (geometry.detector.rows - 1) * rays.way_step
    steepest = max(np.max(np.abs(way[2]) / np.hypot(way[0] * main_mm, way[1] * across_mm)) for way in ends)
    climb = steepest * np.hypot(height, width)  # in slices per step, along a voxel's diagonal
    return int(min(WIDEST_STRIP, 1 + 2 * HEIGHT_ERROR / max(climb, 1e-9)))


def _describe(rays: _Rays, geometry: Geometry, grid: Grid, aperture: float, leans: bool) -> dict[int, np.ndarray]:
    start, start_step, way, way_step, along_x = rays
    lean, bend, climb = rays.lean, rays.bend, way[2] / way[0]
    height, slope = start[2] - start[0] * climb, way[1] / way[0] - lean * climb
    across = start[1] - start[0] * slope - start[2] * lean
    spread = (way_step[2] - climb * way_step[0]) / way[0]
    pitch = start_step[2] - climb * start_step[0] - start[0] * spread
    if geometry.rows == 1:
        pitch, spread = np.ones_like(pitch), np.zeros_like(spread)
    first, last = _steps_on_grid(rays, geometry, grid, np.abs(lean) * ((1 + aperture) / 2 + HEIGHT_ERROR), leans)
    # A step's squared length is a quadratic in the row's climb: shortest² + (gain·climb + offset)².
    main_mm, across_mm = (np.where(along_x, *pair) for pair in (grid.voxel_mm[:0:-1], grid.voxel_mm[1:]))
    gain = np.hypot(grid.voxel_mm[0], across_mm * lean)
    offset = across_mm**2 * slope * lean / gain
    shortest = np.sqrt(main_mm**2 + (across_mm * slope) ** 2 - offset**2)
    return {
        **{FIRST: first, LAST: last, ACROSS: across, SLOPE: slope, LEAN: lean},
        **{HEIGHT: height, CLIMB: climb, PITCH: pitch, SPREAD: spread, BEND: bend},
        **{STEP: shortest / aperture, RISE: (gain * climb + offset) / shortest, FAN: gain * spread / shortest},
    }


def _steps_on_grid(rays: _Rays, geometry: Geometry, grid: Grid, margin: np.ndarray, leans: bool) -> np.ndarray:
    """Finds the first step and the one after the last at which any row of the whole detector has a tap on the grid."""
    steps, width = (np.where(rays.along_x, *pair) for pair in (grid.shape[:0:-1], grid.shape[1:]))
    bottom = -geometry.first_row[:, None]
    paths = [rays.path(row) for row in ([bottom, bottom + geometry.detector.rows - 1] if leans else [bottom])]
    after_start = _where_any_is_positive([(across + 1 + margin, slope) for across, slope in paths], steps)
    before_end = _where_any_is_positive([(width + margin - across, -slope) for across, slope in paths], steps)
    first, last = np.maximum(after_start[0], before_end[0]), np.minimum(after_start[1], before_end[1])
    if geometry.beam != "parallel":
        source = rays.start[0] + (bottom + (geometry.detector.rows - 1) / 2) * rays.start_step[0]
        first = np.where(rays.way[0] > 0, np.maximum(first, np.ceil(source + SOURCE_CLEARANCE)), first)
        last = np.where(rays.way[0] < 0, np.minimum(last, np.floor(source - SOURCE_CLEARANCE) + 1), last)
    return np.where(last > first, [first, last], 0)


def _where_any_is_positive(lines: list[tuple[np.ndarray, np.ndarray]], steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Bounds the steps i, from 0 up to `steps`, at which `offset + i·slope` is positive for any of these lines."""
    first, last = steps, np.zeros_like(steps)
    for offset, slope in lines:
        zero = -offset / np.where(np.abs(slope) < 1e-12, np.copysign(1e-12, slope), slope)
        falls = np.signbit(slope)
        start = np.where(falls, 0, np.maximum(np.ceil(zero), 0))
        stop = np.where(falls, np.minimum(np.floor(zero) + 1, steps), steps)
        first = np.where(stop > start, np.minimum(first, start), first)
        last = np.where(stop > start, np.maximum(last, stop), last)
    return first, last
