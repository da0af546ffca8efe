"""How a scan's views go round the object: what filtering, planning and warnings need to know of all of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polytomo.geometry.scanner import Geometry

TURN = 2 * np.pi
TAPER = np.radians(30)  # over which a view's weight falls to nothing towards the end of an arc


def wrapped(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % TURN - np.pi


def smoothstep(share: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2


@dataclass(frozen=True, eq=False)
class Orbit:
    """Make it from all of a job's views; `orbit[views]` keeps what they have in common. Angles are in radians."""

    axis: np.ndarray  # (x, y) about which the source turns
    regular: bool  # whether it turns about a line along z at all
    helical: bool
    angle: np.ndarray  # (view,)
    spacing: np.ndarray  # (view,): the angle that a view stands for
    order: np.ndarray  # (view,): its place along the trajectory
    step: float  # the usual angle between two distinct views
    gaps: np.ndarray  # (gap, 2): start and length of each arc that a circle leaves out
    reach_mm: tuple[float, float]  # the signed distances from the axis between which rays pass
    fan: float  # the angle between the outermost rays that have a counterpart on the other side

    @classmethod
    def of(cls, geometry: Geometry) -> "Orbit":
        axis = _axis(geometry)
        centred = geometry.moved([-axis[0], -axis[1], 0])
        toward = centred.frame[:, 1] if geometry.beam == "parallel" else centred.source
        angle, radius = np.arctan2(toward[:, 0], -toward[:, 1]), np.hypot(toward[:, 0], toward[:, 1])
        low, high = centred.axis_heights()
        helical = bool(np.ptp(low + high) / 2 > 0.25 * np.median(high - low))
        order = (
            _helical_order(angle, (low + high) / np.median(high - low)) if helical else np.argsort(angle, kind="stable")
        )
        spacing, step, gaps = (_along_helix if helical else _around_circle)(angle, order)
        beam = centred.source - centred.center
        level = np.abs(beam[:, 2]) < 0.6 * np.hypot(beam[:, 0], beam[:, 1])
        ends = np.sort(centred.axis_distances(columns=[0, -1]), axis=1)
        reach = float(np.median(ends[:, 0])), float(np.median(ends[:, 1]))
        paired = max(0.0, min(-reach[0], reach[1])) / max(float(np.median(radius)), 1e-9)
        fan = 0.0 if geometry.beam == "parallel" else 2 * float(np.arcsin(min(1.0, paired)))
        regular = bool(level.all() and radius.min() > 0.5 * radius.max())
        return cls(axis, regular, helical, angle, spacing, np.argsort(order), step, gaps, reach, fan)

    def __getitem__(self, views: np.ndarray) -> "Orbit":
        return replace(self, angle=self.angle[views], spacing=self.spacing[views], order=self.order[views])

    @property
    def radius_mm(self) -> float:
        """Of the field of view, to the centre of the outermost pixel."""
        return max(abs(self.reach_mm[0]), abs(self.reach_mm[1]))

    @cached_property
    def displaced(self) -> bool:
        """Whether the detector reaches notably further on one side of the axis."""
        return abs(sum(self.reach_mm)) > 0.04 * self.radius_mm

    @property
    def arc(self) -> float:
        """The angle that the views cover, a turn at most."""
        return min(TURN, float(self.spacing.sum()))

    def redundancy(self, fan_angle: np.ndarray, distance_mm: np.ndarray) -> np.ndarray:
        """(view, ray): a ray's share beside the one that runs back along its line. The two add up to one.

        Both arguments are (ray,). It is Parker's weighting for short scans and Wang's for displaced detectors at once.
        """
        own = self._covered(self.angle)[:, None] * self._inside(distance_mm)
        other = self._covered(self.angle[:, None] + np.pi - 2 * fan_angle) * self._inside(-distance_mm)
        own = np.maximum(own, 1e-12)
        return own / (own + other)

    def _covered(self, angle: np.ndarray) -> np.ndarray:
        weight = np.ones_like(angle)
        for start, length in self.gaps:
            weight *= smoothstep((np.abs(wrapped(angle - start - length / 2)) - length / 2) / TAPER)
        return weight

    def _inside(self, distance_mm: np.ndarray) -> np.ndarray:
        """Falls smoothly to nothing at the edge of a displaced detector's short side."""
        if not self.displaced:
            return np.ones_like(distance_mm)
        side = np.sign(sum(self.reach_mm))
        short = self.radius_mm - abs(sum(self.reach_mm))
        taper = max(min(2 * short, max(self.radius_mm - short, 0.2 * short)), 1e-3 * self.radius_mm)
        return smoothstep((side * distance_mm + short) / taper)


def _axis(geometry: Geometry) -> np.ndarray:
    """The centre of the circle through the sources, if free poses clearly put it beside the origin."""
    points = geometry.source[:, :2]
    radius = np.hypot(*points.T)
    if geometry.beam == "parallel" or np.ptp(radius) < 0.01 * radius.mean():
        return np.zeros(2)
    fit, _, rank, _ = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], radius**2, rcond=None)
    return fit[:2] if rank == 3 and np.ptp(np.hypot(*(points - fit[:2]).T)) < 0.5 * np.ptp(radius) else np.zeros(2)


def _helical_order(angle: np.ndarray, height: np.ndarray) -> np.ndarray:
    """As stored, unless that jumps about more than rising height does. Heights alone fail where poses tremble."""
    orders = np.arange(len(angle)), np.lexsort((angle, np.round(height, 7)))
    return min(
        orders, key=lambda order: np.abs(wrapped(np.diff(angle[order]))).sum() + np.abs(np.diff(height[order])).sum()
    )


def _usual(between: np.ndarray) -> float:
    distinct = between[between > 1e-5]
    return float(np.quantile(distinct, 0.75, method="lower")) if len(distinct) else np.pi


def _around_circle(angle: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Each view stands for the angles nearer to it than to any other. Views at one angle share them evenly."""
    ticks = 2**20
    distinct, which, copies = np.unique(np.round(angle / TURN * ticks) % ticks, return_inverse=True, return_counts=True)
    places = distinct * TURN / ticks
    ahead = np.diff(places, append=places[0] + TURN)
    step = _usual(np.sort(ahead)[:-1])
    left_out = ahead > min(max(5 * step, np.radians(12)), max(np.radians(100), 1.5 * step))
    gaps = np.stack([places + step / 2, ahead - step], axis=1)[left_out]
    ahead = np.where(left_out, step, ahead)
    return ((ahead + np.roll(ahead, 1)) / 2 / copies)[which], step, gaps


def _along_helix(angle: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    between = np.abs(wrapped(np.diff(angle[order])))
    step = _usual(between)
    between = np.r_[step, np.where(between > 5 * step, step, between), step]
    spacing = np.empty_like(angle)
    spacing[order] = (between[1:] + between[:-1]) / 2
    return spacing, step, np.zeros((0, 2))
