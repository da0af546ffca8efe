"""A plane of any scan as a parallel-beam sinogram, in which the axis and the beam's hardening are easy to judge."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polytomo.corrections.step import Corrections
from polytomo.corrections.symmetry import spread
from polytomo.geometry import Geometry
from polytomo.geometry.orbit import TURN, wrapped
from polytomo.noise.robust import robust_sigma
from polytomo.scan import Scan

_HALF_WIDTH_ROWS = 1.5  # of the triangle that weights the rows about a plane
_VIEWS_AT_ONCE = 64
_LEAST_VIEWS = 8  # Fewer have no opposite views to speak of.
_HEIGHTS = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)  # as shares of the scanned length, in the order in which they are tried


@dataclass(frozen=True)
class Plane:
    """The rays that pass the axis at one height: `values` is (channel, view, column), NaN where there is none."""

    values: np.ndarray
    geometry: Geometry


@dataclass(frozen=True)
class Sinogram:
    """A plane's rays at even distances `t` from the axis, each with its own direction in every view."""

    t: np.ndarray
    values: np.ndarray  # (channel, view, t)
    directions: np.ndarray  # (view, t): in radians, rising with the view
    step: float
    closed: bool  # Whether the views go all the way round.

    @classmethod
    def of(cls, plane: Plane) -> "Sinogram":
        geometry, distances = plane.geometry, plane.geometry.axis_distances()
        pitch = geometry.pixel_at_axis_mm[1]
        low, high = np.median(distances.min(axis=1)), np.median(distances.max(axis=1))
        t = np.linspace(low, high, int(np.clip(round((high - low) / pitch) + 1, 2, 4 * distances.shape[1])))
        source, _, pixel, _ = geometry.columns()
        heading = np.arctan2((source - pixel)[..., 0], (pixel - source)[..., 1])
        middle = heading[:, heading.shape[1] // 2]
        angles, step, closed = _from_arc_start(middle)
        heading = angles[:, None] + wrapped(heading - middle[:, None])
        order = np.argsort(angles)
        values = np.array([[_resampled(t, distances[v], channel[v]) for v in order] for channel in plane.values])
        directions = np.array([_resampled(t, distances[v], heading[v]) for v in order])
        return cls(t, values, directions, step, closed)

    @property
    def span(self) -> tuple[float, float]:
        """The directions between which every distance was measured."""
        first, last = float(self.directions[0].max()), float(self.directions[-1].min())
        return (first, first + TURN) if self.closed else (first, last)

    def at(self, directions: np.ndarray) -> np.ndarray:
        """Interpolates to (channel, direction, t), with NaN where no views lie close on both sides."""
        out = np.empty((len(self.values), len(directions), len(self.t)))
        for column, known in enumerate(self.directions.T):
            known = np.append(known, known[0] + TURN)
            wanted = (directions - known[0] + 1e-9) % TURN + known[0] - 1e-9
            before = (np.searchsorted(known, wanted, side="right") - 1).clip(0, len(known) - 2)
            gap, past = known[before + 1] - known[before], wanted - known[before]
            bridged = (gap <= 3 * self.step) & (self.closed | (before < len(known) - 2))
            share = np.where(bridged, past / np.maximum(gap, 1e-9), np.where(past < 1e-6, 0, np.nan))
            first, second = self.values[:, before, column], self.values[:, (before + 1) % len(self.directions), column]
            out[..., column] = first + share * (second - first)
        return out


def planes(scan: Scan, found: Corrections, views: np.ndarray, most_views: int) -> Iterator[Plane]:
    """Reads planes that show an object, from the middle outwards, corrected as far as has been found."""
    geometry = found.geometry(scan)[views]
    low, high = geometry.axis_heights()
    heights = np.quantile([low.min(), high.max()], _HEIGHTS)
    if geometry.beam == "cone" and low.max() < np.median(geometry.z_mm) < high.min():
        heights[0] = np.median(geometry.z_mm)  # A circle measures the plane of its source exactly.
    for height in heights[:1] if scan.shape[2] < 4 and low.max() < high.min() else heights:
        seeing = np.flatnonzero((low <= height) & (height <= high))
        if len(seeing) >= _LEAST_VIEWS:
            seeing = spread(seeing[np.argsort(_from_arc_start(np.radians(geometry.angles_deg[seeing]))[0])], most_views)
            values = _at_height(scan, found, views[np.sort(seeing)], geometry[np.sort(seeing)], height)
            if _shows_object(values):
                yield Plane(values, geometry[np.sort(seeing)])


def _at_height(scan: Scan, found: Corrections, views: np.ndarray, geometry: Geometry, height: float) -> np.ndarray:
    """Averages a few rows about the one whose ray is at `height` where it is nearest to the axis."""
    source, source_step, pixel, pixel_step = geometry.columns()
    along = pixel - source
    share = -np.sum(source[..., :2] * along[..., :2], axis=2) / np.maximum(np.sum(along[..., :2] ** 2, axis=2), 1e-24)
    rise = source_step[..., 2] + share * (pixel_step - source_step)[..., 2]
    row = (height - source[..., 2] - share * along[..., 2]) / np.where(rise == 0, np.inf, rise)
    row = row.clip(-1, geometry.rows)
    rows = int(min(geometry.rows, np.ptp(row, axis=1).max() + 2 * _HALF_WIDTH_ROWS + 2))
    first = np.floor(row.min(axis=1) - _HALF_WIDTH_ROWS + 1).astype(int).clip(0, geometry.rows - rows)
    parts = []
    for block in (slice(start, start + _VIEWS_AT_ONCE) for start in range(0, len(views), _VIEWS_AT_ONCE)):
        measured = found.read(scan, views[block], first[block], rows)
        apart = np.abs((first[block, None] + np.arange(rows))[..., None] - row[block, None])
        weights = measured.valid * np.maximum(_HALF_WIDTH_ROWS - apart, 0).astype(np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            parts.append((weights * measured.values).sum(axis=2) / weights.sum(axis=2))
    return np.concatenate(parts, axis=1).clip(-1e6, 1e6)


def _shows_object(values: np.ndarray) -> bool:
    """Tells whether the rows, over all bins and views, vary by more than their noise."""
    counts = np.isfinite(values).sum(axis=(0, 1))
    profile = np.nansum(values, axis=(0, 1))[counts > 0] / counts[counts > 0]
    return bool(len(profile) >= 8 and profile.std() > 1.5 * robust_sigma(np.diff(profile, 2)) / np.sqrt(6) + 1e-6)


def _from_arc_start(angles: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Unwraps angles from the end of their widest gap. Also gives their usual step, and whether they close a turn."""
    ordered = np.sort(angles % TURN)
    gaps = np.diff(ordered, append=ordered[0] + TURN)
    start, others = ordered[(gaps.argmax() + 1) % len(gaps)], np.delete(gaps, gaps.argmax())
    step = float((others**2).sum() / max(others.sum(), 1e-9))
    return start + (angles % TURN - start) % TURN, step, bool(gaps.max() <= 3 * step)


def _resampled(t: np.ndarray, distances: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = distances.argsort()
    known = order[np.isfinite(values[order])]
    return np.interp(t, distances[known], values[known]) if 2 * len(known) > len(values) else np.full(len(t), np.nan)
