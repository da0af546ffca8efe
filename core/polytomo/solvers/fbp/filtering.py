"""Weighting and filtering the views, into the back-projector's layout.

A circle gets Feldkamp's filter, behind weights for short scans and displaced detectors. In a helix the redundancy
depends on the voxel, so it can be weighted only after filtering. That is exact in the plane with the derivative and
Hilbert filter of Noo, Defrise, Clackdoyle and Kudo, "Image reconstruction from fan-beam projections on less than a
short scan". Here its derivative along the row is moved into a ramp filter, which keeps the resolution.
"""

import numpy as np
import torch

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.geometry.orbit import wrapped
from polytomo.projection.cpu.layout import lines, padded, shares
from polytomo.solvers.fbp.filters import Window, as_matrix, kernels, row_averaging
from polytomo.solvers.fbp.panel import Resampler, panel_for

VALUES_AT_ONCE = 2**20


class Filtering:
    """For a geometry that turns about the origin, and voxels within `radius` of it."""

    def __init__(
        self,
        geometry: Geometry,
        orbit: Orbit,
        grid: Grid,
        radius: float,
        window: Window,
        cutoff: float,
        truncated: bool,
    ) -> None:
        self._geometry, self._orbit = geometry, orbit
        self.panel = panel = panel_for(geometry, orbit)
        self._resample = Resampler(geometry, orbit, panel)
        self.source_radius = np.hypot(*geometry.source[:, :2].T)
        self.paired = orbit.helical and not _far_displaced(orbit)  # whether opposite rays are weighted a voxel
        nearest = float(self.source_radius.min())
        reach = panel.distance * np.tan(np.arcsin(min(radius / nearest, 0.9))) if panel.distance else radius
        # Both are negative where the panel is wider than the voxels' shadows.
        before, after = (int(np.ceil(gap / panel.du)) + 1 for gap in (reach + panel.u[0], reach - panel.u[-1]))
        self.u = panel.u[0] + np.arange(-before, len(panel.u) + after) * panel.du
        height, width = geometry.pixel_at_axis_mm
        blur = np.sqrt(max(0.0, (min(grid.voxel_mm[1:]) / width) ** 2 - 1))
        filters = kernels(2 * len(panel.u) + max(1, before) + max(1, after), panel.du, window, cutoff, blur)
        filters_used = filters if self.paired and panel.distance else filters[:1]
        matrices = [as_matrix(kernel, len(panel.u), before, after, truncated) for kernel in filters_used]
        self._matrix = torch.from_numpy(np.concatenate(matrices, axis=1))
        self._averaging = row_averaging(panel.rows, grid.voxel_mm[0] / height)

    def fan_angle(self, u: np.ndarray) -> np.ndarray:
        return np.arctan(u / self.panel.distance) if self.panel.distance else np.zeros_like(u)

    def __call__(self, values: np.ndarray, to_slices: np.ndarray | None) -> np.ndarray:
        """(view, column, bin, line of rows). With `to_slices`, (slice, row), one line holds all slices of all bins."""
        bins, views = values.shape[:2]
        shape = (bins, self.panel.rows) if to_slices is None else (1, bins * len(to_slices))
        out = lines(views, len(self.u), shape[0], padded(shape[1]))
        for start, stop in shares(views, -(-values.size // VALUES_AT_ONCE)):
            rows = torch.from_numpy(self._weighted(values, np.arange(start, stop)))
            for mixing in (self._averaging, to_slices):
                rows = rows if mixing is None else torch.from_numpy(mixing) @ rows
            filtered = (self._matrix @ rows.reshape(-1, rows.shape[3]).T).view(-1, *rows.shape[:3]).permute(2, 0, 1, 3)
            torch.from_numpy(out)[start:stop, ..., : shape[1]] = filtered.reshape(*filtered.shape[:2], *shape)
        return out

    def _weighted(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        panel, rows = self.panel, self._resample(values, views)
        u, distance = panel.u.astype(np.float32), np.float32(panel.distance)
        slant = np.hypot(u, distance)
        if self._geometry.beam == "cone":
            v = (panel.first_v[views, None, None] + np.arange(panel.rows)[:, None] * panel.dv).astype(np.float32)
            level = slant / np.sqrt(slant**2 + v**2)
        else:
            level = np.ones((1, 1, 1), np.float32)
        if not self.paired:
            rows *= level * self._feldkamp(views)[:, None]
        elif distance:
            across_views = (distance * self._derivative(values, views) - u * rows) * (level / slant / distance)
            return np.concatenate([rows * (level * slant / distance), across_views], axis=3)
        return rows

    def _feldkamp(self, views: np.ndarray) -> np.ndarray:
        """(view, column)"""
        panel, fan_angle = self.panel, self.fan_angle(self.panel.u)
        from_axis = np.median(self.source_radius) * np.sin(fan_angle) if panel.distance else panel.u
        weights = self._orbit[views].redundancy(fan_angle, from_axis) * (2 if self._orbit.helical else 1)
        if panel.distance:
            weights = weights * np.cos(fan_angle) * self.source_radius[views, None] / panel.distance
        return weights.astype(np.float32)

    def _derivative(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        """By the source's angle, between the rows of a view's neighbours that cross the axis at its own heights."""
        orbit, panel = self._orbit, self.panel
        sequence = np.argsort(orbit.order)
        places = np.argsort(sequence)[views]
        per_row = panel.dv * (self.source_radius / panel.distance if self._geometry.beam == "cone" else 1)
        bottom = (self._geometry.z_mm + panel.first_v / panel.dv * per_row) / np.median(per_row)
        sides, angles = [], []
        for direction in (-1, 1):
            other = sequence[np.clip(places + direction, 0, len(sequence) - 1)]
            turned = wrapped(orbit.angle[other] - orbit.angle[views])
            other = np.where(np.abs(turned) < 5 * orbit.step, other, views)
            rows = self._resample(values, other)
            for slot, shift in enumerate(np.round(bottom[views] - bottom[other] + 1e-3).astype(int)):
                if shift:
                    rows[:, slot] = rows[:, slot, np.clip(np.arange(panel.rows) + shift, 0, panel.rows - 1)]
            sides.append(rows)
            angles.append(np.where(other == views, 0, turned))
        apart = angles[1] - angles[0]
        rate = np.where(np.abs(apart) > 0.2 * orbit.step, 1 / np.where(apart == 0, 1, apart), 0)
        return (sides[1] - sides[0]) * rate[:, None, None].astype(np.float32)


def _far_displaced(orbit: Orbit) -> bool:
    """Whether rows are likely to be cut off on the short side, so that they must be faded before filtering."""
    return abs(sum(orbit.reach_mm)) > 0.15 * orbit.radius_mm
