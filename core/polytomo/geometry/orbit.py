"""How a scan's views go round the object: what filtering, planning and warnings need to know of all of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polytomo.geometry.scanner import CIRCLE_TRAVEL, Geometry

TURN = 2 * np.pi
TAPER = np.radians(30)  # over which a view's weight falls to nothing towards the end of an arc
DISPLACED = 0.04  # of the field's radius: a detector that reaches this much further on one side needs Wang's weights
_GAP_STEPS = 5  # a longer stretch without views is a gap in the path, rather than a few views left out
_SHORTEST_GAP, _LONGEST_STEP = np.radians(12), np.radians(100)  # under and over these, the steps do not matter
_SAME_ANGLE = 1e-5  # radians: closer views are repeats
_STEEPEST_BEAM = 0.6  # tangent of the central ray's tilt, beyond which the views no longer go round a line along z


def wrapped(angle: np.ndarray) -> np.ndarray:
    """Bring angles into the range from −π up to π."""
    return (angle + np.pi) % TURN - np.pi


def smoothstep(share: np.ndarray) -> np.ndarray:
    """Rise smoothly from 0 to 1 as `share` does."""
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2


def usual_step(between: np.ndarray) -> float:
    """Return the usual one of the angles between neighbouring views, leaving out repeats."""
    distinct = between[between > _SAME_ANGLE]
    return float(np.quantile(distinct, 0.75, method="lower")) if len(distinct) else np.pi


def is_gap(between: np.ndarray, step: float) -> np.ndarray:
    """Tell which of the angles between neighbouring views are gaps in the path, given the usual `step`."""
    return between > min(max(_GAP_STEPS * step, _SHORTEST_GAP), max(_LONGEST_STEP, 1.5 * step))


@dataclass(frozen=True, eq=False)
class Orbit:
    """The trajectory of all of a job's views; `orbit[views]` keeps what they have in common. Angles are in radians."""

    axis: np.ndarray  # (x, y) about which the source turns
    regular: bool  # whether it turns about a line along z at all
    helical: bool
    angle: np.ndarray  # (view,)
    spacing: np.ndarray  # (view,): the angle that a view stands for
    order: np.ndarray  # (view,): its place along the trajectory
    step: float  # the usual angle between two distinct views
    gaps: np.ndarray  # (gap, 2): start and length of each arc that a circle leaves out
    edges_mm: tuple[float, float]  # the signed distances from the axis at which the outermost columns' rays pass
    fan: float  # the angle between the outermost rays that have a conjugate ray

    @classmethod
    def of(cls, geometry: Geometry) -> "Orbit":
        axis = geometry.rotation_axis
        centred = geometry.about_axis()
        toward = centred.frame[:, 1] if geometry.beam == "parallel" else centred.source
        angle, radius = np.arctan2(toward[:, 0], -toward[:, 1]), np.hypot(toward[:, 0], toward[:, 1])
        low, high = centred.axis_heights()
        coverage = np.median(high - low)
        helical = bool(np.ptp(low + high) / 2 > CIRCLE_TRAVEL * coverage)
        order = _helical_order(angle, (low + high) / coverage) if helical else np.argsort(angle, kind="stable")
        spacing, step, gaps = _along_helix(angle, order) if helical else _around_circle(angle)
        beam = centred.source - centred.center
        level = np.abs(beam[:, 2]) < _STEEPEST_BEAM * np.hypot(beam[:, 0], beam[:, 1])
        ends = np.sort(centred.axis_distances(columns=[0, -1]), axis=1)
        edges = float(np.median(ends[:, 0])), float(np.median(ends[:, 1]))
        paired = max(0.0, min(-edges[0], edges[1])) / max(float(np.median(radius)), 1e-9)
        fan = 0.0 if geometry.beam == "parallel" else 2 * float(np.arcsin(min(1.0, paired)))
        regular = bool(level.all() and radius.min() > 0.5 * radius.max())
        return cls(axis, regular, helical, angle, spacing, np.argsort(order), step, gaps, edges, fan)

    def __getitem__(self, views: np.ndarray) -> "Orbit":
        return replace(self, angle=self.angle[views], spacing=self.spacing[views], order=self.order[views])

    @property
    def whole_turn(self) -> bool:
        """Whether the views cover a whole turn, to within two steps."""
        return bool(self.arc > TURN - 2 * self.step)

    @property
    def half_turn(self) -> bool:
        """Whether the views cover at least half a turn, to within two steps."""
        return bool(self.arc >= np.pi - 2 * self.step)

    def spread(self, per_turn: int) -> np.ndarray:
        """Return the indices of at least `per_turn` of the views in each turn, evenly spaced; or of all."""
        return np.flatnonzero(self.order % max(1, int(min(TURN / self.step, len(self.order)) // per_turn)) == 0)

    def centred(self, geometry: Geometry) -> Geometry:
        """Move some of the job's views so that the axis of rotation is the z axis."""
        return geometry.moved([-self.axis[0], -self.axis[1], 0])

    @property
    def radius_mm(self) -> float:
        """The radius of the field of view, to the centre of the outermost pixel."""
        return max(abs(self.edges_mm[0]), abs(self.edges_mm[1]))

    @cached_property
    def displaced(self) -> bool:
        """Whether the detector reaches notably further on one side of the axis than on the other."""
        return abs(sum(self.edges_mm)) > DISPLACED * self.radius_mm

    @property
    def arc(self) -> float:
        """The angle that the views cover, a turn at most."""
        return min(TURN, float(self.spacing.sum()))

    def redundancy(self, fan_angle: np.ndarray, distance_mm: np.ndarray) -> np.ndarray:
        """Return (view, ray): each ray's weight beside its conjugate ray's. The two add up to one.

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
        """Return a weight that falls smoothly to nothing at the edge of a displaced detector's short side."""
        if not self.displaced:
            return np.ones_like(distance_mm)
        side = np.sign(sum(self.edges_mm))
        short = self.radius_mm - abs(sum(self.edges_mm))
        taper = max(min(2 * short, max(self.radius_mm - short, 0.2 * short)), 1e-3 * self.radius_mm)
        return smoothstep((side * distance_mm + short) / taper)


def _helical_order(angle: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Order the views as stored, unless that jumps about more than rising height does, which noisy poses upset."""
    orders = np.arange(len(angle)), np.lexsort((angle, np.round(height, 7)))
    return min(
        orders, key=lambda order: np.abs(wrapped(np.diff(angle[order]))).sum() + np.abs(np.diff(height[order])).sum()
    )


def _around_circle(angle: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return spacing, step and gaps. A view stands for the angles nearest to it; views at one angle share them."""
    ticks = 2**20
    distinct, which, copies = np.unique(np.round(angle / TURN * ticks) % ticks, return_inverse=True, return_counts=True)
    places = distinct * TURN / ticks
    ahead = np.diff(places, append=places[0] + TURN)
    step = usual_step(np.sort(ahead)[:-1])
    left_out = is_gap(ahead, step)
    gaps = np.stack([places + step / 2, ahead - step], axis=1)[left_out]
    ahead = np.where(left_out, step, ahead)
    return ((ahead + np.roll(ahead, 1)) / 2 / copies)[which], step, gaps


def _along_helix(angle: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return spacing, step and gaps. A view stands for half the way to each of its neighbours along the helix."""
    between = np.abs(wrapped(np.diff(angle[order])))
    step = usual_step(between)
    between = np.r_[step, np.where(between > _GAP_STEPS * step, step, between), step]
    spacing = np.empty_like(angle)
    spacing[order] = (between[1:] + between[:-1]) / 2
    return spacing, step, np.zeros((0, 2))
