"""The part of each slice that is solved: the volume, and whatever else the rays cross."""

from dataclasses import dataclass

import numpy as np

from polytomo.geometry import Geometry, Grid, Orbit

Box = tuple[float, float, float, float]  # y from, y to, x from, x to, in mm
TRUNCATED_REACH = 1.5  # in radii of the field of view: how far an object that overflows it is taken to go on
SMALL_SIDE, MOST_GROWTH = (
    320,
    4,
)  # a domain this small, or with at most this many times the volume's area, is solved whole
COARSE_SIDE, ZOOM_MARGIN = 256, 12


@dataclass(frozen=True)
class Outline:
    """Where the object lies, as its shadows show."""

    box: Box
    truncated: bool  # whether it is wider than the detector sees


@dataclass(frozen=True)
class Domain:
    """Indices are (y, x) on the job's volume.

    In a zoom, the solved part does not hold the whole object. The rest, from `outer_start` to `outer_stop`, is then
    reconstructed on voxels `zoom` times as wide, and its projections are taken from the data.
    """

    start: tuple[int, int]
    stop: tuple[int, int]
    radius_mm: float
    truncated: bool = False
    zoom: int = 0
    outer_start: tuple[int, int] = (0, 0)
    outer_stop: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, geometry: Geometry, orbit: Orbit, grid: Grid, outline: Outline | None = None) -> "Domain":
        """Without an outline, the object is taken to lie within the volume."""
        shape, radius = np.array(grid.shape[1:]), _radius(geometry, orbit, grid, bool(outline and outline.truncated))
        if outline is None:
            return cls((0, 0), _pair(shape), radius)
        edges = (np.reshape(outline.box, (2, 2)).T - grid.origin_mm[1:]) / grid.voxel_mm[1:]
        if outline.truncated:
            edges = (orbit.axis[::-1] + np.array([[-radius], [radius]]) - grid.origin_mm[1:]) / grid.voxel_mm[1:]
        start, stop = np.minimum(np.floor(edges[0] + 0.5), 0), np.maximum(np.ceil(edges[1] + 0.5), shape)
        if np.max(stop - start) <= SMALL_SIDE or np.prod(stop - start) <= MOST_GROWTH * np.prod(shape):
            return cls(_pair(start), _pair(stop), radius, outline.truncated)
        zoom = max(2, int(np.ceil(np.max(stop - start) / COARSE_SIDE)))
        margin = zoom * max(2, -(-ZOOM_MARGIN // zoom))
        inner = np.full(2, -margin), -(-shape // zoom) * zoom + margin
        outer = np.minimum(start // zoom * zoom, inner[0]), np.maximum(-(-stop // zoom) * zoom, inner[1])
        return cls(_pair(inner[0]), _pair(inner[1]), radius, outline.truncated, zoom, _pair(outer[0]), _pair(outer[1]))

    def grid(self, volume: Grid, span: tuple[int, int]) -> Grid:
        return volume.window((span[0], *self.start), (span[1], *self.stop))

    def outer_grid(self, volume: Grid, span: tuple[int, int]) -> Grid:
        return volume.window((span[0], *self.outer_start), (span[1], *self.outer_stop)).coarsened(
            (1, self.zoom, self.zoom)
        )

    def published(self, volume: Grid) -> tuple[slice, ...]:
        """Where the volume's own voxels lie in a solved slice."""
        return tuple(slice(-start, count - start) for start, count in zip(self.start, volume.shape[1:], strict=True))


def _radius(geometry: Geometry, orbit: Orbit, grid: Grid, truncated: bool) -> float:
    if not orbit.regular:
        return float(np.hypot(*(np.abs(grid.bounds(axis)).max() for axis in (1, 2))) + np.hypot(*orbit.axis))
    field = orbit.radius_mm + geometry.pixel_at_axis_mm[1] / 2
    source = np.inf if geometry.beam == "parallel" else np.hypot(*(geometry.source[:, :2] - orbit.axis).T).min()
    return float(max(field, min(TRUNCATED_REACH * field, 0.8 * source)) if truncated else field)


def _pair(values: np.ndarray) -> tuple[int, int]:
    return int(values[0]), int(values[1])
