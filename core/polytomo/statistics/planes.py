"""A plane of any scan as a parallel-beam sinogram, in which opposite rays are easy to compare."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polytomo.geometry import Geometry
from polytomo.geometry.orbit import TURN, wrapped
from polytomo.imaging.means import weighted_mean
from polytomo.noise.robust import robust_sigma
from polytomo.statistics.binning import Binned
from polytomo.statistics.significance import LEAST_COLUMNS

_HALF_WIDTH_ROWS = 1.5  # of the triangle that weights the rows about a plane
_LEAST_VIEWS = 8  # Fewer have no opposite views to speak of.
_HEIGHTS = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)  # as shares of the scanned length, in the order in which they are tried


@dataclass(frozen=True)
class Plane:
    """The rays that pass the axis at one height: `values` is (view, column), NaN where there is none."""

    values: np.ndarray
    geometry: Geometry


@dataclass(frozen=True)
class Sinogram:
    """A plane's rays at even distances `t` from the axis, each with its own direction in every view."""

    t: np.ndarray
    values: np.ndarray  # (view, t)
    directions: np.ndarray  # (view, t): in radians, rising with the view
    step: float
    closed: bool  # Whether the views go all the way round.

    @classmethod
    def of(cls, plane: Plane) -> "Sinogram":
        geometry = plane.geometry
        distances = geometry.axis_distances()
        pitch = geometry.pixel_at_axis_mm[1]
        low = np.median(distances.min(axis=1))
        high = np.median(distances.max(axis=1))
        t = np.linspace(low, high, int(np.clip(round((high - low) / pitch) + 1, 2, 4 * distances.shape[1])))
        source, _, pixel, _ = geometry.columns()
        heading = np.arctan2((source - pixel)[..., 0], (pixel - source)[..., 1])
        middle = heading[:, heading.shape[1] // 2]
        angles, step, closed = _from_arc_start(middle)
        heading = angles[:, None] + wrapped(heading - middle[:, None])
        order = np.argsort(angles)
        values = _resampled(t, distances[order], plane.values[order])
        directions = _resampled(t, distances[order], heading[order])
        return cls(t, values, directions, step, closed)

    @property
    def span(self) -> tuple[float, float]:
        """The directions between which every distance was measured."""
        first = float(self.directions[0].max())
        return first, (first + TURN if self.closed else float(self.directions[-1].min()))

    def at(self, directions: np.ndarray) -> np.ndarray:
        """Interpolate to (direction, t), with NaN where no views lie close on both sides."""
        known = np.concatenate([self.directions, self.directions[:1] + TURN])
        wanted = (directions[:, None] - known[0] + 1e-9) % TURN + known[0] - 1e-9
        after = [np.searchsorted(*column, side="right") for column in zip(known.T, wanted.T, strict=True)]
        before = (np.transpose(after) - 1).clip(0, len(known) - 2)
        columns = np.arange(len(self.t))
        gap = known[before + 1, columns] - known[before, columns]
        past = wanted - known[before, columns]
        bridged = (gap <= 3 * self.step) & (self.closed | (before < len(known) - 2))
        share = np.where(bridged, past / np.maximum(gap, 1e-9), np.where(past < 1e-6, 0, np.nan))
        first = self.values[before, columns]
        return np.asarray(first + share * (self.values[(before + 1) % len(self.values), columns] - first))


def planes(rays: Binned, geometry: Geometry) -> Iterator[Plane]:
    """Yield the planes that show an object, from the middle outwards, as the mean of the bins."""
    low, high = geometry.axis_heights()
    heights = np.quantile([low.min(), high.max()], _HEIGHTS)
    if geometry.beam == "cone" and low.max() < np.median(geometry.z_mm) < high.min():
        heights[0] = np.median(geometry.z_mm)  # A circle measures the plane of its source exactly.
    values = rays.values[np.isfinite(rays.values).any(axis=(1, 2, 3))].clip(-1e6, 1e6)
    if not len(values):
        return
    values = values.mean(axis=0)
    for height in heights[:1] if geometry.rows < 4 and low.max() < high.min() else heights:
        seeing = np.flatnonzero((low <= height) & (height <= high) & np.isfinite(values).any(axis=(1, 2)))
        if len(seeing) >= _LEAST_VIEWS:
            plane = Plane(_at_height(values[seeing], geometry[seeing], height), geometry[seeing])
            if _shows_object(plane.values):
                yield plane


def _at_height(values: np.ndarray, geometry: Geometry, height: float) -> np.ndarray:
    """Average a few rows about the one whose ray is at `height` where it is nearest to the axis."""
    source, source_step, pixel, pixel_step = geometry.columns()
    along = pixel - source
    share = -np.sum(source[..., :2] * along[..., :2], axis=2) / np.maximum(np.sum(along[..., :2] ** 2, axis=2), 1e-24)
    rise = source_step[..., 2] + share * (pixel_step - source_step)[..., 2]
    row = (height - source[..., 2] - share * along[..., 2]) / np.where(rise == 0, np.inf, rise)
    row = row.clip(-1, geometry.rows)[:, None]
    near = np.rint(row).astype(int) + np.arange(-1, 2)[:, None]
    weights = np.maximum(_HALF_WIDTH_ROWS - np.abs(near - row), 0) * ((near >= 0) & (near < geometry.rows))
    return weighted_mean(np.take_along_axis(values, near.clip(0, geometry.rows - 1), axis=1), weights, axis=1)


def _shows_object(values: np.ndarray) -> bool:
    """Tell whether the rows' mean over the views varies by more than its noise."""
    profile = weighted_mean(values, 1.0, axis=0)
    profile = profile[np.isfinite(profile)]
    return bool(len(profile) >= LEAST_COLUMNS and profile.std() > robust_sigma(np.diff(profile, 2)) / np.sqrt(3) + 1e-6)


def _from_arc_start(angles: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Unwrap angles from the end of their widest gap. Also return their usual step, and whether they close a turn."""
    ordered = np.sort(angles % TURN)
    gaps = np.diff(ordered, append=ordered[0] + TURN)
    start = ordered[(gaps.argmax() + 1) % len(gaps)]
    others = np.delete(gaps, gaps.argmax())
    step = float((others**2).sum() / max(others.sum(), 1e-9))
    return start + (angles % TURN - start) % TURN, step, bool(gaps.max() <= 3 * step)


def _resampled(t: np.ndarray, distances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate each view of (view, column) at `t`, across its gaps. A view that is mostly gaps gives NaN."""
    order = distances[len(distances) // 2].argsort()
    known = np.isfinite(values[:, order])
    if not known.any():
        return np.full((len(values), len(t)), np.nan)
    distances = np.where(known, distances[:, order], np.nan)
    inside = t.clip(np.fmin.reduce(distances, axis=1)[:, None], np.fmax.reduce(distances, axis=1)[:, None])
    apart = 4 * np.nanmax(np.abs(distances)) * np.arange(len(values))[:, None]  # It lays all views end to end.
    resampled = np.interp(inside + apart, (distances + apart)[known], values[:, order][known])
    return np.where(2 * known.sum(axis=1, keepdims=True) > known.shape[1], resampled, np.nan)
