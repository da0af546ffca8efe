"""How densely the views sample a slice, which sets how a ray's noise carries into a voxel."""

from dataclasses import dataclass

import numpy as np

from polytomo.geometry import Geometry, Grid, Orbit


@dataclass(frozen=True)
class Sampling:
    """How densely a job's views sample a slice. It is found once, from all of them."""

    rays: float  # through a voxel, over all views
    directions: float  # distinct ones in half a turn
    crowding: float  # the densest direction's views over the mean
    width_mm: float  # of the field

    @classmethod
    def of(cls, geometry: Geometry, orbit: Orbit, grid: Grid) -> "Sampling":
        low, high = geometry.axis_heights()
        heights = np.quantile((low + high) / 2, [0.3, 0.43, 0.5, 0.62], method="nearest")
        angle = max((orbit.angle[(low <= z) & (z <= high)] for z in heights), key=len)
        sectors = int(np.clip(len(angle) // 8, 1, 12))
        counts = np.bincount((angle % np.pi / np.pi * sectors).astype(int) % sectors, minlength=sectors)
        crowding = float(counts.max() / counts.mean())
        height, width = geometry.pixel_at_axis_mm
        rays = len(angle) * min(grid.voxel_mm[1:]) / width * min(grid.voxel_mm[0] / height, geometry.rows)
        period = np.pi if geometry.beam == "parallel" else 2 * np.pi
        apart = min(grid.voxel_mm[1:]) / orbit.radius_mm / 2
        distinct = len(np.unique(np.round(angle % period / apart) % max(1, round(period / apart))))
        return cls(float(rays), distinct * (1.0 if geometry.beam == "parallel" else 0.6), crowding, 2 * orbit.radius_mm)

    def density(self, grid: Grid) -> float:
        """Return the directions over the field's width in voxels. At π/2 the views sample every voxel fully."""
        return self.directions * min(grid.voxel_mm[1:]) / self.width_mm
