"""Which rays cross which slices."""

from dataclasses import dataclass

import numpy as np

from polytomo.geometry.grid import Grid
from polytomo.geometry.orbit import Orbit
from polytomo.geometry.scanner import Geometry
from polytomo.projection.footprint import HEIGHT_ERROR, row_aperture

Span = tuple[int, int]  # slices from the first up to the second, counted on the job's volume, and maybe beyond it
_ROUNDING = 1e-3  # of a slice: heights closer than this are equal
_PROBED_COLUMNS = 7  # a ray's height changes slowly across the detector, so these bound all columns
_VIEWS_AT_ONCE = 4096  # keeps the temporary arrays at a few megabytes


@dataclass(frozen=True)
class Rays:
    """A block of rays: `rows` rows in each of `views`, from that view's `first_row` on."""

    views: np.ndarray
    first_row: np.ndarray
    rows: int


class RayCoverage:
    """The heights, in slices of `grid`, at which each view's rays enter and leave the cylinder that holds the object.

    Heights are linear in the row, so a few lines per view describe them all. Successive views with the same lines, such
    as all views of a circle, form one run and are stored once.
    """

    def __init__(self, geometry: Geometry, orbit: Orbit, grid: Grid, radius_mm: float) -> None:
        starts = range(0, geometry.views, _VIEWS_AT_ONCE)
        runs = [_runs(_lines(geometry[at : at + _VIEWS_AT_ONCE], orbit, grid, radius_mm)) for at in starts]
        self._first, self._step, lengths = (np.concatenate(parts) for parts in zip(*runs, strict=True))
        self._run = np.repeat(np.arange(len(lengths)), lengths)
        self._rows = geometry.rows
        self._helical = orbit.helical
        climbs = geometry.beam == "cone" and np.ptp(self._first, axis=1).max() > _ROUNDING
        self._blur = (row_aperture(geometry, grid) - 1) / 2 + (HEIGHT_ERROR if climbs else 0)
        self._blur += geometry.detector.unevenness * np.abs(self._step).max()
        last = self._first + self._step * (geometry.rows - 1)
        self._lowest = np.minimum(self._first.min(axis=1), last.min(axis=1))
        self._highest = np.maximum(self._first.max(axis=1), last.max(axis=1))
        self._half_row = geometry.pixel_at_axis_mm[0] / grid.voxel_mm[0] / 2

    def slab(self, span: Span) -> Span:
        """Return all slices that are crossed by the rays that cross `span`."""
        runs, first, last = self._touching(span, 0)
        if not len(runs):
            return span
        low, high = self._heights(runs, np.stack([first, last], axis=1))
        lowest = np.floor(low.min() - self._blur + _ROUNDING)
        highest = np.ceil(high.max() + self._blur - _ROUNDING)
        return min(span[0], int(lowest)), max(span[1], int(highest) + 1)

    def rays(self, span: Span) -> Rays:
        """Return the rays that cross `span`, with a row to spare for interpolation. A circle gives all its views."""
        runs, first, last = self._touching(span, 1)
        if len(runs) and not self._helical:
            return Rays(
                np.arange(len(self._run)), np.full(len(self._run), first.min()), int(last.max() - first.min() + 1)
            )
        rows = int(np.max(last - first + 1, initial=1))
        first_row = np.full(len(self._first), -1)
        first_row[runs] = np.minimum(first, self._rows - rows)
        views = np.flatnonzero((first_row >= 0)[self._run])
        return Rays(views, first_row[self._run[views]], rows)

    def within(self, rays: Rays, span: Span) -> np.ndarray:
        """Return (view, row): whether these rays cross nothing but `span`."""
        low, high = self._heights(self._run[rays.views], rays.first_row[:, None] + np.arange(rays.rows))
        return (low - self._blur > span[0] - 2 * _ROUNDING) & (high + self._blur < span[1] - 1 + 2 * _ROUNDING)

    def crossed(self, span: Span) -> np.ndarray:
        """Return (slice,): whether any pixel sees any of it."""
        slices = np.arange(*span)
        margin = self._half_row + 0.5 - _ROUNDING
        begun = np.searchsorted(np.sort(self._lowest), slices + margin)
        return begun > np.searchsorted(np.sort(self._highest), slices - margin)

    def _touching(self, span: Span, spare: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the runs with rows that the projector draws on `span` for, and the first and last of those rows."""
        margin = max(1 + self._blur, self._half_row + 0.5) - _ROUNDING
        bottom = span[0] - margin
        top = span[1] - 1 + margin
        runs = np.flatnonzero((self._lowest < top + spare) & (self._highest > bottom - spare))
        first = np.full(len(runs), np.inf)
        last = np.full(len(runs), -np.inf)
        for start, step in zip(self._first.T, self._step.T, strict=True):
            rows = (np.array([[bottom], [top]]) - start[runs]) / step[runs]
            first = np.minimum(first, rows.min(axis=0))
            last = np.maximum(last, rows.max(axis=0))
        ends = np.clip([np.ceil(first) - spare, np.floor(last) + spare], 0, self._rows - 1).astype(np.int64)
        return runs, ends.min(axis=0), ends.max(axis=0)

    def _heights(self, runs: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest point of `rows`, which is (run, row)."""
        low = np.full(rows.shape, np.inf)
        high = np.full(rows.shape, -np.inf)
        for start, step in zip(self._first.T, self._step.T, strict=True):
            heights = start[runs, None] + step[runs, None] * rows
            low = np.minimum(low, heights)
            high = np.maximum(high, heights)
        return low, high


def _lines(geometry: Geometry, orbit: Orbit, grid: Grid, radius_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays of (view, line), in slices: the height of row 0, and the step from one row to the next."""
    columns = np.unique(np.linspace(0, geometry.detector.columns - 1, _PROBED_COLUMNS).round().astype(int))
    source, source_step, pixel, pixel_step = geometry.columns(columns=columns)
    shares = _crossings(source[..., :2] - orbit.axis, (pixel - source)[..., :2], radius_mm)
    first = source[..., 2] + shares * (pixel - source)[..., 2] - grid.origin_mm[0]
    step = source_step[..., 2] + shares * (pixel_step - source_step)[..., 2]
    first, step = (np.concatenate(list(part), axis=1) / grid.voxel_mm[0] for part in (first, step))
    return first, np.where(np.abs(step) < 1e-12, 1e-12, step)


def _runs(lines: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge successive views whose lines differ only by rounding errors. Return each run's lines, and its length."""
    first, step = lines
    changed = np.diff(np.round(first, 5), axis=0).any(axis=1) | np.diff(np.round(step, 8), axis=0).any(axis=1)
    starts = np.flatnonzero(np.r_[True, changed])
    return first[starts], step[starts], np.diff(starts, append=len(first))


def _crossings(start: np.ndarray, way: np.ndarray, radius: float) -> np.ndarray:
    """Return (2, …): the shares of `way` where lines enter and leave a circle about the origin, or pass it closest."""
    squared = np.maximum(np.sum(way**2, axis=-1), 1e-24)
    closest = -np.sum(start * way, axis=-1) / squared
    half = np.sqrt(np.maximum(radius**2 - np.sum((start + closest[..., None] * way) ** 2, axis=-1), 0) / squared)
    return np.stack([closest - half, closest + half])
