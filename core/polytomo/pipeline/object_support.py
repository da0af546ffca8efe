"""The object's support, estimated from the sinogram."""

from collections.abc import Callable

import numpy as np

from polytomo.geometry import Geometry, Orbit
from polytomo.geometry.orbit import TURN
from polytomo.geometry.truncation import NOISE_MARGIN, is_truncated, peak_line_integral
from polytomo.monitor import Monitor
from polytomo.pipeline.field_of_view import Box, ObjectSupport
from polytomo.scan import Measurement

Read = Callable[[slice, int, int], Measurement]  # of some of the views: a first row, and so many rows
VALUES_AT_ONCE = 2**21  # read together: about 30 MB with the temporary arrays
_ROWS_AVERAGED = 8  # so that noise does not pass for the object, while thin parts still show
_OBJECT_SHARE = 0.015  # of the largest line integral: a ray above this crosses the object
_SECTORS = 18  # directions from which the support is bounded: a polygon within 1.5% of any convex outline
_PADDING = 0.03  # of the field's radius, for what the sectors and the views between those that were read may miss
_NEAR_EDGE = 0.9  # of the field's radius: an object that covers a view's last ray beyond this fills the field there
_MEDIAN_DIFFERENCE = 0.954  # of two normal values, in standard deviations of one


def estimate_support(read: Read, geometry: Geometry, orbit: Orbit, bins: int, monitor: Monitor) -> ObjectSupport:
    """Find the box that holds the object from the views of `geometry`, and tell whether it overflows the detector."""
    if not orbit.regular:
        return ObjectSupport((np.inf, -np.inf, np.inf, -np.inf), False)
    profiles, noise = _profiles(read, geometry.shape, bins, monitor)
    radius, measured = orbit.radius_mm, np.isfinite(profiles)
    truncated, box = is_truncated(profiles, geometry, orbit, noise), None
    if measured.any() and not truncated:
        on_object = profiles > _OBJECT_SHARE * peak_line_integral(profiles) + NOISE_MARGIN * noise
        box = _hull(on_object, measured, orbit.centred(geometry), radius)
    box_mm = np.add(box or (-radius, radius, -radius, radius), orbit.axis[[1, 1, 0, 0]])
    return ObjectSupport(tuple(box_mm.tolist()), truncated)


def _profiles(read: Read, shape: tuple[int, int, int], bins: int, monitor: Monitor) -> tuple[np.ndarray, float]:
    """Return (view, column): the largest line integral at any height, NaN where there is no ray; and its noise."""
    views, rows, columns = shape
    band = max(1, VALUES_AT_ONCE // (bins * columns * _ROWS_AVERAGED)) * _ROWS_AVERAGED
    firsts = list(range(0, max(1, rows - _ROWS_AVERAGED // 2), band))
    together = max(1, VALUES_AT_ONCE // (bins * rows * columns))
    profiles, noise = np.full((views, columns), np.nan, np.float32), []
    for some in (slice(start, start + together) for start in range(0, views, together)):
        for first, stop in zip(firsts, [*firsts[1:], rows], strict=True):
            monitor.progress(some.start / views, "prepare")
            means = _row_means(read(some, first, stop - first))
            profiles[some] = np.fmax(profiles[some], np.fmax.reduce(means, axis=1))
            differences = np.abs(np.diff(means, axis=2))
            if (known := differences[np.isfinite(differences)]).size:
                noise.append(np.median(known) / _MEDIAN_DIFFERENCE)
    return profiles, float(np.median(noise or [0]))


def _row_means(block: Measurement) -> np.ndarray:
    """Return (view, group of rows, column): the mean line integral over all bins, NaN where there is no ray."""
    groups = np.arange(0, max(1, block.values.shape[2] - _ROWS_AVERAGED // 2), _ROWS_AVERAGED)
    total = np.add.reduceat(block.values.sum(axis=0), groups, axis=1)
    count = np.add.reduceat(block.valid.sum(axis=0, dtype=np.uint8), groups, axis=1, dtype=np.int32)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _hull(on_object: np.ndarray, measured: np.ndarray, geometry: Geometry, radius: float) -> Box | None:
    """Return the box about the axis that holds whatever lies between the object's outermost rays in every direction."""
    source, _, pixel, _ = geometry.window((geometry.rows - 1) // 2, 1).columns()
    normal = np.arctan2((source - pixel)[..., 0], (pixel - source)[..., 1])
    distance = source[..., 0] * np.cos(normal) + source[..., 1] * np.sin(normal)
    limits, sees_object = np.full(_SECTORS, -np.inf), on_object.any(axis=1)
    for side in (1, -1):
        column = np.where(on_object, side * distance, -np.inf).argmax(axis=1)[:, None]
        outer = np.take_along_axis(side * distance, column, axis=1)[:, 0]
        direction = np.take_along_axis(normal, column, axis=1)[:, 0] + (side < 0) * np.pi
        sector = np.round(direction / TURN * _SECTORS).astype(int) % _SECTORS
        air_beyond = sees_object & (outer < np.where(measured, side * distance, -np.inf).max(axis=1))
        np.maximum.at(limits, sector[air_beyond], outer[air_beyond])
        np.maximum.at(limits, sector[sees_object & ~air_beyond & (outer > _NEAR_EDGE * radius)], radius)
    limits = np.where(np.isfinite(limits), limits + _PADDING * radius, radius)
    y, x = np.meshgrid(*[np.linspace(-radius, radius, 129)] * 2, indexing="ij")
    angle = np.arange(_SECTORS)[:, None, None] * TURN / _SECTORS
    inside = (x * np.cos(angle) + y * np.sin(angle) <= limits[:, None, None]).all(axis=0) & (np.hypot(x, y) <= radius)
    return (y[inside].min(), y[inside].max(), x[inside].min(), x[inside].max()) if inside.any() else None
