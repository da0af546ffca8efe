"""The shape of a phantom, an elliptic cylinder with round vials along z, and the chords that rays cut from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.geometry import Geometry

# Deviations of the priors. Lengths are shares of the body's or the ROI's radius.
_BODY_PLACE = _BODY_SIZE = _OVALITY = 0.03
_LEAN = 0.02  # mm across per mm along z: about a degree
_WALL = 0.005
_VIAL_PLACE = 0.3
_VIAL_SIZE = 0.3
_VIAL_OVER_ROI = 1.4  # people draw an ROI well inside its vial
_BODY_PARAMETERS = 9


def ray_places(geometry: Geometry) -> np.ndarray:
    """(5, view, row, column): each ray's normal (x, y) in the plane, its distance from the z axis along that, its
    height where it passes the axis, and its length per mm in the plane.
    """
    source, source_step, pixel, pixel_step = (part[:, None] for part in geometry.columns())
    row = np.arange(geometry.rows)[:, None, None]
    start = np.moveaxis(source + row * source_step, -1, 0)
    along = np.moveaxis(pixel + row * pixel_step, -1, 0) - start
    along /= np.hypot(along[0], along[1])
    height = start[2] - along[2] * (start[0] * along[0] + start[1] * along[1])
    return np.stack([along[1], -along[0], start[0] * along[1] - start[1] * along[0], height, np.hypot(1, along[2])])


@dataclass(frozen=True)
class Cylinders:
    """Rows are (x, y, radius) in mm, at the height `z_mm`: the body's first, and then the vials'."""

    circles: np.ndarray
    z_mm: float
    ovality: tuple[float, float] = (0.0, 0.0)  # of the body, along the axes and along the diagonals
    lean: tuple[float, float] = (0.0, 0.0)
    walls_mm: tuple[float, float] = (0.0, 0.0)  # inside the body's radius, and outside each vial's

    @classmethod
    def first_guess(cls, body: np.ndarray, rois: np.ndarray, z_mm: float) -> Self:
        return cls(np.r_[[body], rois * [1, 1, _VIAL_OVER_ROI]], z_mm)

    @property
    def parameter_count(self) -> int:
        return _BODY_PARAMETERS + 3 * (len(self.circles) - 1)

    def moved(self, parameters: np.ndarray) -> Self:
        """The shape that these parameters make of a first guess. Their prior is the standard normal distribution."""
        ovality, lean, walls = parameters[:6].reshape(3, 2)
        changes = parameters[6:].reshape(-1, 3)
        spreads = np.array([(_BODY_PLACE, _BODY_SIZE), *[(_VIAL_PLACE, _VIAL_SIZE)] * (len(changes) - 1)])
        radii = self.circles[:, 2:]
        centres = self.circles[:, :2] + spreads[:, :1] * radii * changes[:, :2]
        circles = np.c_[centres, radii * np.exp(spreads[:, 1:] * changes[:, 2:])]
        return type(self)(
            circles, self.z_mm, tuple(_OVALITY * ovality), tuple(_LEAN * lean), tuple(_WALL * radii[0] * walls)
        )

    def chords(self, places: np.ndarray) -> np.ndarray:
        """(part, …) in mm: through the body, through each vial, and through all walls."""
        distances = self._distances(places)
        reach = self._half_width(places)
        along, across = self.ovality
        area = np.sqrt(1 - along**2 - across**2) / reach**2

        def chord(index: int, grown_mm: float = 0) -> np.ndarray:
            radius = self.circles[index, 2] + grown_mm
            if index:
                return np.asarray(2 * np.sqrt(np.maximum(radius**2 - distances[index] ** 2, 0)))
            return np.asarray(2 * area * np.sqrt(np.maximum((radius * reach) ** 2 - distances[0] ** 2, 0)))

        parts = [chord(index) for index in range(len(self.circles))]
        walls = parts[0] - chord(0, -self.walls_mm[0])
        for index in range(1, len(parts)):
            walls += chord(index, self.walls_mm[1]) - parts[index]
        return np.asarray(np.stack([*parts, walls]) * places[4])

    def edge_distances(self, places: np.ndarray) -> np.ndarray:
        """(circle, …) in mm: how far outside each circle a ray passes. It is negative for a ray that crosses it."""
        edges = np.abs(self._distances(places))
        edges[0] -= self.circles[0, 2] * self._half_width(places)
        edges[1:] -= self.circles[1:, 2].reshape(-1, *[1] * (places.ndim - 1))
        return np.asarray(edges)

    def _distances(self, places: np.ndarray) -> np.ndarray:
        normal_x, normal_y, distance, height, _ = places
        leaning = (height - self.z_mm) * (self.lean[0] * normal_x + self.lean[1] * normal_y)
        return np.asarray(distance - leaning - np.tensordot(self.circles[:, :2], places[:2], axes=1))

    def _half_width(self, places: np.ndarray) -> np.ndarray:
        """Of the body across each ray, over its radius."""
        x, y = places[:2]
        along, across = self.ovality
        return np.asarray(np.sqrt(1 + along * (x * x - y * y) + across * 2 * x * y))
