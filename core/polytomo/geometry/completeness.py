"""How complete a trajectory is: the share of a point's Fourier directions that no view measures.

By Tuy's condition, a point can be reconstructed exactly if every plane through it meets the source's path, at a place
from which the point is seen. A plane that does not is a missing direction. The share of such planes covers every
cause alike: a short arc, a wide cone, a steep helix, the end of a scan, or a tilted axis. The path counts as continuous
between neighbouring views, so few views are not missing directions.
"""

from functools import cache

import numpy as np

from polytomo.geometry.orbit import TURN, Orbit, is_gap, usual_step
from polytomo.geometry.scanner import Geometry

_PLANES = 2048  # orientations that are tried, which resolves a share to about 0.001
_VERTEX_STEP = np.radians(10)  # a polygon this fine follows a circle to 0.4% of its cone angle
_VIEWS_PER_TURN = 360  # more say nothing new about a path


class Completeness:
    """The source's path of one scan, in the order in which it was travelled."""

    def __init__(self, geometry: Geometry, orbit: Orbit) -> None:
        sequence = np.argsort(orbit.order) if orbit.regular else np.arange(geometry.views)
        if orbit.regular:
            tick = np.floor(np.cumsum(orbit.spacing[sequence]) * _VIEWS_PER_TURN / TURN)
            jumps = is_gap(np.abs(np.diff(np.unwrap(orbit.angle[sequence]))), orbit.step)
            sequence = sequence[np.r_[True, (np.diff(tick) > 0) | jumps] | np.r_[jumps, True]]
        self._geometry, self._regular = geometry[sequence], orbit.regular
        low, high = self._geometry.axis_heights()
        self._heights = 2 * low - high, 2 * high - low  # generously, all that a view sees off the axis
        towards = self._geometry.towards_source(np.array([*orbit.axis, 0]), level=orbit.regular)
        self._step = usual_step(_angles(towards[:-1], towards[1:]))

    def missing_share(self, point: np.ndarray, seen_as: np.ndarray | None = None, slack_mm: float = 0.0) -> float:
        """Return the share of the planes through `point` (x, y, z) that meet no source position that sees it.

        A view sees the point if it sees `seen_as`, by default the point itself, to within `slack_mm` in height.
        """
        seen_as = point if seen_as is None else seen_as
        geometry = self._geometry
        if self._regular:
            geometry = geometry[
                (self._heights[0] - slack_mm <= seen_as[2]) & (seen_as[2] <= self._heights[1] + slack_mm)
            ]
        directions = geometry[geometry.sees(seen_as, slack_mm)].towards_source(point)
        measured = np.zeros(_PLANES, bool)
        for arc in self._arcs(directions):
            sides = arc.astype(np.float32) @ _normals()
            measured |= (sides.min(axis=0) <= 0) & (sides.max(axis=0) >= 0)
        return float(1 - measured.mean())

    def _arcs(self, directions: np.ndarray) -> list[np.ndarray]:
        """Split the directions where the path breaks, and give each unbroken arc as a coarser polygon."""
        if len(directions) < 2:
            return []
        breaks = np.flatnonzero(is_gap(_angles(directions, np.roll(directions, -1, axis=0)), self._step)) + 1
        start = breaks[-1] if len(breaks) else 0
        arcs = np.split(np.roll(directions, -start, axis=0), (breaks[:-1] - start) % len(directions))
        stride = max(1, int(_VERTEX_STEP / self._step))
        return [
            np.vstack([_half_a_step_on(arc[1], arc[0]), arc[::stride], _half_a_step_on(arc[-2], arc[-1])])
            for arc in arcs
            if len(arc) > 1
        ]


def _half_a_step_on(before: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the direction half a step beyond the `last` of an arc, since a view stands for the angles around it."""
    return last + (2 * (before @ last) * last - before)


def _angles(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.minimum(1, np.linalg.norm(one - other, axis=1) / 2))


@cache
def _normals() -> np.ndarray:
    """Return (xyz, plane): unit vectors spread evenly over a hemisphere, along a golden spiral."""
    index = np.arange(_PLANES) + 0.5
    z, azimuth = index / _PLANES, index * np.pi * (3 - np.sqrt(5))
    return np.array([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], np.float32)
