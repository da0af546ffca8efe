"""A line of steel beads in a plastic rod beside the axis, for `polytomo calibrate --beads`."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from polytomo.geometry import Geometry, Grid, centred
from polytomo.physics import density
from polytomo.simulation.exact import Cylinder, Ellipsoid, ExactPhantom
from polytomo.simulation.phantoms import Phantom

_DIAMETER_VOXELS = 3
_SPACING_VOXELS = 8
_AXIS_DISTANCE = 0.42  # of the volume's width


@dataclass(frozen=True)
class BeadPhantom:
    diameter_mm: float
    spacing_mm: float
    axis_distance_mm: float
    count: int

    @classmethod
    def filling(cls, grid: Grid) -> Self:
        """Return a line through all the grid's slices, near its edge."""
        voxel_mm = grid.voxel_mm[2]
        diameter_mm, spacing_mm = (round(voxels * voxel_mm, 9) for voxels in (_DIAMETER_VOXELS, _SPACING_VOXELS))
        count = math.ceil(grid.shape[0] / _SPACING_VOXELS)
        return cls(diameter_mm, spacing_mm, _AXIS_DISTANCE * grid.shape[2] * voxel_mm, count)

    @property
    def materials(self) -> list[str]:
        return ["pmma", "steel"]

    def description(self) -> dict[str, float]:
        """Return the content of a file for `--beads`."""
        return {"diameter_mm": self.diameter_mm, "spacing_mm": self.spacing_mm}

    def paths(self, geometry: Geometry) -> torch.Tensor:
        """Return (material, view, row, column) in mm · mg/mL."""
        return torch.from_numpy(self._shapes().project(geometry))

    def voxelized(self, grid: Grid) -> Phantom:
        return Phantom(grid, dict(zip(self.materials, self._shapes().voxelize(grid), strict=True)))

    def _shapes(self) -> ExactPhantom:
        x = self.axis_distance_mm
        radius = self.diameter_mm / 2
        rod = Cylinder((0, 0, x), (math.inf, 2 * radius, 2 * radius), [density("pmma"), 0])
        steel = np.array([-density("pmma"), density("steel")])
        heights = (centred(self.count) * self.spacing_mm).tolist()
        return ExactPhantom([rod, *(Ellipsoid((z, 0, x), (radius, radius, radius), steel) for z in heights)])
