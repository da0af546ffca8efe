"""The scan that speed is measured on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polytomo.geometry import Detector, Geometry, Grid
from polytomo.simulation.exact import Ellipsoid, ExactPhantom, asymmetric_phantom

BINS = 5
SOURCE_AXIS_MM, SOURCE_DETECTOR_MM = 240.0, 360.0
PIXEL_MM, VOXEL_MM = 0.6, 0.4


@dataclass(frozen=True)
class Scene:
    """180 cone views of 96 × 288 into 80 × 192 × 192. `shrink` divides every count, and keeps the lengths."""

    shrink: int = 1

    @property
    def angles_deg(self) -> np.ndarray:
        return np.linspace(0, 360, 180 // self.shrink, endpoint=False)

    @cached_property
    def geometry(self) -> Geometry:
        pixel = PIXEL_MM * self.shrink
        detector = Detector(96 // self.shrink, 288 // self.shrink, (pixel, pixel))
        return Geometry.orbit("cone", detector, self.angles_deg, None, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM)

    @property
    def grid(self) -> Grid:
        return Grid.of([count // self.shrink for count in (80, 192, 192)], [VOXEL_MM * self.shrink] * 3)

    def tilted(self, degrees: float) -> Geometry:
        """Returns the orbit tilted about x, as free poses."""
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        return self.geometry.moved([0, 0, 0], [[1, 0, 0], [0, cos, -sin], [0, sin, cos]])

    @property
    def phantom(self) -> ExactPhantom:
        """Ellipsoids within the grid, so that its voxels and its chords describe one object."""
        shapes = asymmetric_phantom(36.0, height_mm=24.0).shapes
        return ExactPhantom(
            [Ellipsoid(s.center_mm, (min(s.radii_mm[0], 15), *s.radii_mm[1:]), s.values) for s in shapes]
        )

    @cached_property
    def volume(self) -> np.ndarray:
        """The phantom's voxels, as (bin, z, y, x)."""
        return self.phantom.voxelize(self.grid, 3) * np.linspace(1, 0.6, BINS, dtype=np.float32)[:, None, None, None]

    def chord_error(self, rays: np.ndarray, geometry: Geometry) -> float:
        """Returns the relative L2 error of the first bin's (view, row, column), in every seventh view."""
        exact = self.phantom.project(geometry[::7])[0]
        return float(np.linalg.norm(rays[::7] - exact) / np.linalg.norm(exact))

    def __str__(self) -> str:
        views, rows, columns = self.geometry.shape
        return f"{views} cone views of {rows} × {columns}, {BINS} bins, into {' × '.join(map(str, self.grid.shape))}"
