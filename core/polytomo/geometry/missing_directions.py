"""Which slices of a job the scan saw from too few directions."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polytomo.geometry.completeness import Completeness
from polytomo.geometry.field_of_view import Box
from polytomo.geometry.grid import Grid
from polytomo.geometry.orbit import Orbit
from polytomo.geometry.scanner import Geometry

# The share of missing directions over which a slice is not to be measured in. It is that of a circle's slices 9° off
# the source's plane, or of an arc that is a little over 2° short.
MOST_MISSING = 0.0125
_RING_POINTS = 8  # A slice is tried on a ring just inside the object, which fares worst.
_RING_SIZE = 0.9
# The outermost slices of any scan leave the detector in some views, most at their rim. Within this share of one view's
# coverage from the ends of the scanned range, a view counts as seeing a point if it sees the same point further in.
_END_ZONE = 0.35
_PARTS = 4  # of the volume, each searched for slices that differ from its ends


class MissingDirections(NamedTuple):
    poor: np.ndarray  # (slice,): whether part of the object misses too many directions there
    share: float  # the largest share that is missing anywhere

    def well_seen(self, first: int) -> tuple[int, int]:
        """Return the slices, counted from `first`, that are left without the poor ends; all if every one is poor."""
        return first + int(self.poor.argmin()), first + len(self.poor) - int(self.poor[::-1].argmin())


def missing_directions(geometry: Geometry, orbit: Orbit, grid: Grid, box: Box) -> MissingDirections:
    """Find the slices of `grid` in which the object in `box` was seen from too few directions."""
    completeness = Completeness(geometry, orbit)
    ring = _ring(orbit, grid, box)
    z = grid.coordinates(0)
    (low, high) = geometry.axis_heights()
    (bottom, top) = geometry.seen_heights()
    slack = grid.voxel_mm[0] / 2
    one_sided = orbit.displaced and np.hypot(*(ring - orbit.axis).T).max() > min(-orbit.edges_mm[0], orbit.edges_mm[1])
    lenient = orbit.regular and not (
        orbit.helical and one_sided
    )  # such a helix needs a whole turn, and its ends lack it
    zone = min(_END_ZONE * float(np.median(high - low)), (top - bottom) / 2) if lenient else 0
    seen_as = np.where((bottom - slack < z) & (z < top + slack), np.clip(z, bottom + zone, top - zone), z)
    views = np.searchsorted(np.sort(low), seen_as + slack) - np.searchsorted(np.sort(high), seen_as - slack)
    shares = np.zeros(len(z))

    @cache
    def is_poor(index: int) -> bool:
        points = [(np.array([x, y, z[index]]), np.array([x, y, seen_as[index]])) for x, y in ring]
        shares[index] = max(completeness.missing_share(*point, slack) for point in points)
        return bool(shares[index] > MOST_MISSING)

    poor = np.zeros(len(z), bool)
    parts = list(pairwise(np.linspace(0, len(z) - 1, _PARTS + 1).astype(int).tolist()))
    while parts:  # slices between two that agree are like them, unless notably more or fewer views see one
        first, last = parts.pop()
        poor[first:last] = is_poor(first)
        poor[last] = is_poor(last)
        ends = views[[first, last]]
        between = views[first : last + 1]
        even = between.min() >= 0.9 * ends.min() - 1 and between.max() <= 1.1 * ends.max() + 1
        if last - first > 1 and (is_poor(first) != is_poor(last) or not even):
            parts += [(first, (first + last) // 2), ((first + last) // 2, last)]
    return MissingDirections(poor, float(shares.max()))


def _ring(orbit: Orbit, grid: Grid, box: Box) -> np.ndarray:
    """Return (point, xy): a ring within the volume, the object and the field of view. Without an orbit, the centre."""
    if not orbit.regular:
        return np.array([grid.center_mm[:0:-1]])
    volume = np.array([grid.bounds(2), grid.bounds(1)])
    low, high = np.clip(np.reshape(box, (2, 2))[::-1], volume[:, :1], volume[:, 1:]).T
    angle = np.arange(_RING_POINTS) * 2 * np.pi / _RING_POINTS
    ring = (low + high) / 2 + _RING_SIZE * (high - low) / 2 * np.c_[np.cos(angle), np.sin(angle)] - orbit.axis
    radii = np.maximum(np.hypot(*ring.T), 1e-12)[:, None]
    return orbit.axis + ring * np.minimum(1, _RING_SIZE * orbit.radius_mm / radii)
