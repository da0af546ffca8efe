"""The reconstruction field of view: the part of each slice that is solved, which is the volume and the object."""

from dataclasses import dataclass

import numpy as np

from polytomo.geometry.grid import Grid
from polytomo.geometry.orbit import Orbit
from polytomo.geometry.scanner import Geometry

Box = tuple[float, float, float, float]  # y from, y to, x from, x to, in mm
TRUNCATED_EXTENT = 1.5  # in radii of the scanned field: how far an object that overflows it is taken to go on
_SOURCE_CLEARANCE = 0.8  # of the source's distance from the axis: no object is taken to reach further
_SMALL_SIDE = 320  # voxels: a field this small costs little, so it is solved whole
_MOST_GROWTH = 4  # so is one with at most this many times the volume's area
_COARSE_SIDE = 256  # voxels across the coarse grid on which the rest of a larger object is solved
_FINE_MARGIN = 12  # voxels solved finely around a region of interest, in which the coarse grid's error dies away


@dataclass(frozen=True)
class ObjectSupport:
    """Where the object lies, as estimated from the sinogram."""

    box: Box
    truncated: bool  # whether it is wider than the detector sees


@dataclass(frozen=True)
class FieldOfView:
    """The voxels that are solved, from `start` up to `stop`. Indices are (y, x) on the job's volume.

    For a small region of interest they do not hold the whole object. The rest, from `outer_start` to `outer_stop`, is
    then reconstructed on voxels `coarsening` times as wide, and its projections are subtracted from the data.
    """

    start: tuple[int, int]
    stop: tuple[int, int]
    radius_mm: float
    truncated: bool = False
    coarsening: int = 0
    outer_start: tuple[int, int] = (0, 0)
    outer_stop: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, geometry: Geometry, orbit: Orbit, grid: Grid, support: ObjectSupport | None = None) -> "FieldOfView":
        """Enclose the volume and the object. Without a support, the object is taken to lie within the volume."""
        shape = np.array(grid.shape[1:])
        radius = _radius(geometry, orbit, grid, bool(support and support.truncated))
        if support is None:
            return cls((0, 0), _pair(shape), radius)
        edges_mm = np.reshape(support.box, (2, 2)).T
        if support.truncated:
            edges_mm = orbit.axis[::-1] + np.array([[-radius], [radius]])
        edges = (edges_mm - grid.origin_mm[1:]) / grid.voxel_mm[1:]
        start = np.minimum(np.floor(edges[0] + 0.5), 0)
        stop = np.maximum(np.ceil(edges[1] + 0.5), shape)
        if np.max(stop - start) <= _SMALL_SIDE or np.prod(stop - start) <= _MOST_GROWTH * np.prod(shape):
            return cls(_pair(start), _pair(stop), radius, support.truncated)
        factor = max(2, int(np.ceil(np.max(stop - start) / _COARSE_SIDE)))
        margin = factor * max(2, -(-_FINE_MARGIN // factor))
        inner = np.full(2, -margin), -(-shape // factor) * factor + margin
        outer = np.minimum(start // factor * factor, inner[0]), np.maximum(-(-stop // factor) * factor, inner[1])
        return cls(_pair(inner[0]), _pair(inner[1]), radius, support.truncated, factor, *map(_pair, outer))

    def grid(self, volume: Grid, span: tuple[int, int]) -> Grid:
        """Return the solved voxels of these slices."""
        return volume.window((span[0], *self.start), (span[1], *self.stop))

    def outer_grid(self, volume: Grid, span: tuple[int, int]) -> Grid:
        """Return the coarse voxels that hold the whole object in these slices."""
        fine = volume.window((span[0], *self.outer_start), (span[1], *self.outer_stop))
        return fine.coarsened((1, self.coarsening, self.coarsening))

    def published(self, volume: Grid) -> tuple[slice, ...]:
        """Return where the volume's own voxels lie in a solved slice."""
        return tuple(slice(-start, count - start) for start, count in zip(self.start, volume.shape[1:], strict=True))


def _radius(geometry: Geometry, orbit: Orbit, grid: Grid, truncated: bool) -> float:
    """Return the radius about the axis beyond which there is taken to be nothing."""
    if not orbit.regular:
        return float(np.hypot(*(np.abs(grid.bounds(axis)).max() for axis in (1, 2))) + np.hypot(*orbit.axis))
    field = orbit.radius_mm + geometry.pixel_at_axis_mm[1] / 2
    source = np.inf if geometry.beam == "parallel" else np.hypot(*(geometry.source[:, :2] - orbit.axis).T).min()
    return float(max(field, min(TRUNCATED_EXTENT * field, _SOURCE_CLEARANCE * source)) if truncated else field)


def _pair(values: np.ndarray) -> tuple[int, int]:
    return int(values[0]), int(values[1])
