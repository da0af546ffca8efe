"""Which rays cross which slices."""

from dataclasses import dataclass

import numpy as np

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.projection.footprint import HEIGHT_ERROR, row_aperture

Span = tuple[int, int]  # slices from the first up to the second, counted on the job's volume, and maybe beyond it
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Rays:
    """`rows` rows in each of `views`, from its own `first_row` on."""

    views: np.ndarray
    first_row: np.ndarray
    rows: int

    @property
    def count(self) -> int:
        """A column's."""
        return len(self.views) * self.rows


class Reach:
    """The heights of each view's rows where they enter and leave the cylinder that holds the object.

    They are linear in the row, so a few lines a view, (view, line), say it all, in slices of `grid`.
    """

    def __init__(self, geometry: Geometry, orbit: Orbit, grid: Grid, radius_mm: float) -> None:
        columns = np.unique(np.linspace(0, geometry.detector.columns - 1, 7).round().astype(int))
        source, source_step, pixel, pixel_step = geometry.columns(columns=columns)
        shares = _crossings(source[..., :2] - orbit.axis, (pixel - source)[..., :2], radius_mm)
        first = source[..., 2] + shares * (pixel - source)[..., 2]
        step = source_step[..., 2] + shares * (pixel_step - source_step)[..., 2]
        self._first = np.concatenate(list(first - grid.origin_mm[0]), axis=1) / grid.voxel_mm[0]
        self._step = np.concatenate(list(step), axis=1) / grid.voxel_mm[0]
        self._step[np.abs(self._step) < 1e-12] = 1e-12
        self._rows, self._helical = geometry.rows, orbit.helical
        aperture = (row_aperture(geometry, grid) - 1) / 2 if geometry.upright else 0
        climbs = geometry.beam == "cone" and np.ptp(self._first, axis=1).max() > _ROUNDING
        self._blur = aperture + (HEIGHT_ERROR if climbs else 0)
        ends = self._heights(np.arange(geometry.views), np.array([[0, geometry.rows - 1]]))
        self._lowest, self._highest = ends[0].min(axis=1), ends[1].max(axis=1)
        self._half_row = geometry.pixel_at_axis_mm[0] / grid.voxel_mm[0] / 2

    def slab(self, span: Span) -> Span:
        """All slices that are crossed by the rays that cross `span`."""
        views, first, last = self._touching(span, 0)
        if not len(views):
            return span
        low, high = self._heights(views, np.stack([first, last], axis=1))
        lowest, highest = np.floor(low.min() - self._blur + _ROUNDING), np.ceil(high.max() + self._blur - _ROUNDING)
        return min(span[0], int(lowest)), max(span[1], int(highest) + 1)

    def rays(self, span: Span) -> Rays:
        """Those that cross `span`, with a row to spare for interpolation. A circle's filter needs all its views."""
        views, first, last = self._touching(span, 1)
        if len(views) and not self._helical:
            views, first, last = np.arange(len(self._first)), np.full(len(self._first), first.min()), last.max()
        rows = int(np.max(last - first + 1, initial=1))
        return Rays(views, np.minimum(first, self._rows - rows), rows)

    def within(self, rays: Rays, span: Span) -> np.ndarray:
        """(view, row): whether these rays cross nothing but `span`."""
        low, high = self._heights(rays.views, rays.first_row[:, None] + np.arange(rays.rows))
        return (low - self._blur > span[0] - 2 * _ROUNDING) & (high + self._blur < span[1] - 1 + 2 * _ROUNDING)

    def crossed(self, span: Span) -> np.ndarray:
        """(slice,): whether any pixel sees any of it."""
        slices, margin = np.arange(*span), self._half_row + 0.5 - _ROUNDING
        begun = np.searchsorted(np.sort(self._lowest), slices + margin)
        return begun > np.searchsorted(np.sort(self._highest), slices - margin)

    def _touching(self, span: Span, spare: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The views with rows that have a tap in `span`, and the first and last of those rows."""
        margin = max(1 + self._blur, self._half_row + 0.5) - _ROUNDING
        bottom, top = span[0] - margin, span[1] - 1 + margin
        views = np.flatnonzero((self._lowest < top + spare) & (self._highest > bottom - spare))
        rows = (np.array([bottom, top])[:, None, None] - self._first[views]) / self._step[views]
        first = np.clip(np.ceil(rows.min(axis=(0, 2))) - spare, 0, self._rows - 1).astype(np.int64)
        last = np.clip(np.floor(rows.max(axis=(0, 2))) + spare, 0, self._rows - 1).astype(np.int64)
        return views, np.minimum(first, last), np.maximum(first, last)

    def _heights(self, views: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights = self._first[views, :, None] + self._step[views, :, None] * rows[:, None]
        return heights.min(axis=1), heights.max(axis=1)


def _crossings(start: np.ndarray, way: np.ndarray, radius: float) -> np.ndarray:
    """(2, …): the shares of `way` at which lines enter and leave a circle about the origin, or pass it closest."""
    squared = np.maximum(np.sum(way**2, axis=-1), 1e-24)
    closest = -np.sum(start * way, axis=-1) / squared
    half = np.sqrt(np.maximum(radius**2 - np.sum((start + closest[..., None] * way) ** 2, axis=-1), 0) / squared)
    return np.stack([closest - half, closest + half])
