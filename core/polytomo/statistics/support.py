"""The object's support as the sinogram shows it, and whether the object is wider than the detector sees."""

import numpy as np

from polytomo.geometry import Geometry, Orbit
from polytomo.geometry.field_of_view import Box, ObjectSupport
from polytomo.geometry.orbit import TURN
from polytomo.imaging.means import ratio
from polytomo.noise.robust import robust_sigma
from polytomo.statistics.binning import Binned
from polytomo.statistics.significance import cutoff

_ROWS_AVERAGED = 8  # so that noise does not pass for the object, while thin parts still show
_OBJECT_SHARE = 0.015  # of the largest line integral: a ray above this crosses the object
_EDGE_SHARE = 0.06  # An edge ray above this share crosses the object, and not a holder or scatter.
_TRUNCATED_VIEWS = 0.04  # the share of the views that must be cut off; fewer are a cable or a faulty frame
_SECTORS = 18  # directions from which the support is bounded: a polygon within 1.5% of any convex outline
_PADDING = 0.03  # of the field's radius, for what the sectors and the views between those that were read may miss
_NEAR_EDGE = 0.9  # of the field's radius: an object that covers a view's last ray beyond this fills the field there


def estimate_support(rays: Binned, geometry: Geometry, orbit: Orbit) -> ObjectSupport:
    """Find the box that holds the object, from rays that read zero in air. `geometry` is that of their cells."""
    if not orbit.regular:
        return ObjectSupport((np.inf, -np.inf, np.inf, -np.inf), False)
    profiles, noise = _profiles(rays)
    measured = np.isfinite(profiles)
    radius = orbit.radius_mm
    centred = orbit.centred(geometry)
    box = None
    truncated = False
    if measured.any():
        peak = float(np.nanquantile(profiles, 0.99))
        above_noise = profiles - cutoff(profiles.size) * noise
        truncated = _is_truncated(above_noise > _EDGE_SHARE * peak, measured, centred, orbit)
        box = None if truncated else _hull(above_noise > _OBJECT_SHARE * peak, measured, centred, radius)
    box_mm = np.add(box or (-radius, radius, -radius, radius), orbit.axis[[1, 1, 0, 0]])
    return ObjectSupport(tuple(box_mm.tolist()), truncated)


def _profiles(rays: Binned) -> tuple[np.ndarray, float]:
    """Return the largest line integral at any height as (view, column), with NaN where there is none; and its noise."""
    together = max(1, _ROWS_AVERAGED // rays.cells.height)
    starts = np.arange(0, max(1, rays.cells.rows - together // 2), together)
    total = np.add.reduceat(np.nansum(rays.values, axis=0), starts, axis=1)
    count = np.add.reduceat(np.isfinite(rays.values).sum(axis=0), starts, axis=1)
    means = ratio(total, count)
    return np.fmax.reduce(means, axis=1), robust_sigma(np.diff(means, 2)) / np.sqrt(6)


def _is_truncated(on_object: np.ndarray, measured: np.ndarray, geometry: Geometry, orbit: Orbit) -> bool:
    """Tell whether the object reaches the detector's edge in a notable share of the views.

    The short side of a displaced detector is meant to lie behind the object, so it does not count.
    """
    distances = geometry.axis_distances()
    cut_off = np.zeros(len(on_object), bool)
    for side in [np.sign(sum(orbit.edges_mm))] if orbit.displaced else [1, -1]:
        outermost = np.where(measured, side * distances, -np.inf).argmax(axis=1)
        cut_off |= on_object[np.arange(len(on_object)), outermost]
    return bool(cut_off.mean() > _TRUNCATED_VIEWS)


def _hull(on_object: np.ndarray, measured: np.ndarray, geometry: Geometry, radius: float) -> Box | None:
    """Return the box about the axis that holds whatever lies between the object's outermost rays in every direction."""
    source, _, pixel, _ = geometry.window((geometry.rows - 1) // 2, 1).columns()
    normal = np.arctan2((source - pixel)[..., 0], (pixel - source)[..., 1])
    distance = source[..., 0] * np.cos(normal) + source[..., 1] * np.sin(normal)
    limits = np.full(_SECTORS, -np.inf)
    sees_object = on_object.any(axis=1)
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
