"""Shapes whose line integrals are known in closed form: a reference that owes nothing to the projector."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from polytomo.geometry import Geometry, Grid, centred

WATER = 0.02  # 1/mm in the first bin of `asymmetric_phantom`


@dataclass(frozen=True)
class Shape(ABC):
    """`center_mm` and `radii_mm` run (z, y, x). `values` is what the shape adds in each bin, in 1/mm.

    The shape is first tilted about y, which leans its top towards +x, and then turned about z, from x towards y.
    """

    center_mm: tuple[float, float, float]
    radii_mm: tuple[float, float, float]
    values: Sequence[float] | np.ndarray
    turn_deg: float = 0.0
    tilt_deg: float = 0.0

    def chords(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The length inside the shape of each whole line through `start` and `end`, both (..., xyz)."""
        along = (end - start) / np.linalg.norm(end - start, axis=-1, keepdims=True)
        enters, leaves = self._span(self._local(start), along @ self._to_unit())
        return np.maximum(leaves - enters, 0)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` (..., xyz) lie inside."""
        return self._gauge(self._local(points)) <= 1

    def coverage(self, grid: Grid, samples: int = 4) -> np.ndarray:
        """The share of each voxel that lies inside, from `samples`³ points in those that the surface may cut."""
        z, y, x = np.meshgrid(*(grid.coordinates(axis) for axis in range(3)), indexing="ij")
        centres, voxel = self._local(np.stack([x, y, z], axis=-1)), np.array(grid.voxel_mm[::-1])
        gauge = self._gauge(centres)
        corners = np.array(list(product((-0.5, 0.5), repeat=3))) * voxel @ self._to_unit()
        cut = np.abs(gauge - 1) <= self._gauge(corners).max()
        offsets = np.array(list(product(centred(samples) / samples, repeat=3))) * voxel @ self._to_unit()
        share, points = (gauge <= 1).astype(np.float64), centres[cut]
        share[cut] = sum(self._gauge(points + offset) <= 1 for offset in offsets) / len(offsets)
        return share

    def _local(self, points: np.ndarray) -> np.ndarray:
        return (points - self.center_mm[::-1]) @ self._to_unit()

    def _to_unit(self) -> np.ndarray:
        """Takes row vectors to the frame in which every radius is 1."""
        turn, tilt = np.radians([self.turn_deg, self.tilt_deg])
        about_z = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
        about_y = np.array([[np.cos(tilt), 0, np.sin(tilt)], [0, 1, 0], [-np.sin(tilt), 0, np.cos(tilt)]])
        return about_z @ about_y / self.radii_mm[::-1]

    @abstractmethod
    def _gauge(self, points: np.ndarray) -> np.ndarray:
        """The norm whose unit ball is the shape."""

    @abstractmethod
    def _span(self, start: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between which t the point `start + t·along` lies in that ball."""


class Ellipsoid(Shape):
    def _gauge(self, points: np.ndarray) -> np.ndarray:
        return np.sqrt(_dot(points, points))

    def _span(self, start: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _ball_span(start, along)


class Cylinder(Shape):
    """Elliptic, with flat ends. The first radius is half its length, and `math.inf` makes it endless."""

    def _gauge(self, points: np.ndarray) -> np.ndarray:
        return np.maximum(np.hypot(points[..., 0], points[..., 1]), np.abs(points[..., 2]))

    def _span(self, start: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, ends = _ball_span(start[..., :2], along[..., :2]), _ball_span(start[..., 2:], along[..., 2:])
        return np.maximum(side[0], ends[0]), np.minimum(side[1], ends[1])


@dataclass(frozen=True)
class ExactPhantom:
    """Shapes whose values add up. The first is the body."""

    shapes: Sequence[Shape]

    def project(self, geometry: Geometry) -> np.ndarray:
        """Line integrals through the pixels' centres: float32 (bin, view, row, column)."""
        values = self._values()
        projections = np.empty((len(values), *geometry.shape), np.float32)
        for view in range(geometry.views):
            rays = geometry.rays(view)
            projections[:, view] = np.tensordot(values, [shape.chords(*rays) for shape in self.shapes], axes=1)
        return projections

    def voxelize(self, grid: Grid, samples: int = 4) -> np.ndarray:
        """Voxel averages: float32 (bin, z, y, x)."""
        coverages = [shape.coverage(grid, samples) for shape in self.shapes]
        return np.tensordot(self._values(), coverages, axes=1).astype(np.float32)

    def region(self, grid: Grid, index: int = 0, margin: int = 2) -> np.ndarray:
        """A mask (z, y, x) of the voxels in shape `index` that lie `margin` voxels clear of it and of all later ones.

        The default is the body's plain tissue.
        """
        from scipy.ndimage import minimum_filter

        wider = grid.window([-margin] * 3, [count + margin for count in grid.shape])
        inside = self.shapes[index].coverage(wider, 2) == 1
        for shape in self.shapes[index + 1 :]:
            inside &= shape.coverage(wider, 2) == 0
        return minimum_filter(inside, 2 * margin + 1)[tuple(slice(margin, margin + count) for count in grid.shape)]

    def _values(self) -> np.ndarray:
        return np.stack([np.atleast_1d(shape.values) for shape in self.shapes], axis=1)


def asymmetric_phantom(radius_mm: float, bins: int = 1, height_mm: float | None = None) -> ExactPhantom:
    """An endless body of water within `radius_mm` of the axis, with inserts that leave it no symmetry.

    After the body come an endless bone, a leaning bone, an ellipsoid of bone, one of fat, one of contrast agent and
    an air pocket. The ellipsoids lie within `height_mm` (default: the radius) about z = 0, and all cross z = 0.
    Water is `WATER` in the first bin and falls with the bin; bone falls faster, and the agent jumps in the third.
    """
    scale = np.array([(height_mm or radius_mm) / 2, radius_mm, radius_mm])
    index = np.arange(bins)
    water = WATER * (0.6 + 0.4 / (1 + index))
    bone, agent = water * (0.6 + 1.4 / (1 + index)), water * np.where(index < 2, 0.3, 0.6)

    def mm(*lengths: float) -> tuple[float, float, float]:
        z, y, x = (scale * lengths).tolist()
        return z, y, x

    return ExactPhantom(
        [
            Cylinder(mm(0, 0.02, -0.01), mm(np.inf, 0.84, 0.96), water, turn_deg=20),
            Cylinder(mm(0, -0.30, 0.42), mm(np.inf, 0.16, 0.20), bone, turn_deg=-30),
            Cylinder(mm(0, 0.46, -0.12), (2 * radius_mm, *mm(0, 0.12, 0.12)[1:]), bone / 2, turn_deg=10, tilt_deg=5),
            Ellipsoid(mm(0.25, -0.12, -0.55), mm(0.55, 0.21, 0.17), bone, turn_deg=15),
            Ellipsoid(mm(-0.2, 0.28, 0.52), mm(0.7, 0.17, 0.22), -0.2 * water, turn_deg=50),
            Ellipsoid(mm(-0.3, -0.50, -0.14), mm(0.6, 0.16, 0.19), agent),
            Ellipsoid(mm(0.3, 0.30, -0.54), mm(0.45, 0.08, 0.09), -water),
        ]
    )


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def _ball_span(start: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where lines cross the unit ball of the last axis. One that does not move in it is inside for ever, or never."""
    speed = np.maximum(_dot(along, along), 1e-60)
    nearest = -_dot(start, along) / speed
    closest = start + nearest[..., None] * along
    half = np.sqrt(np.maximum(1 - _dot(closest, closest), 0) / speed)
    return nearest - half, nearest + half
