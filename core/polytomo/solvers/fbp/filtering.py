"""Weighting and filtering the views, on their device.

A circle gets Feldkamp's filter, behind weights for short scans and displaced detectors. In a helix the redundancy
depends on the voxel, so it can be weighted only after filtering. That is exact in the plane with the derivative and
Hilbert filter of Noo, Defrise, Clackdoyle and Kudo, "Image reconstruction from fan-beam projections on less than a
short scan". Here its derivative along the row is moved into a ramp filter, which keeps the resolution.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.geometry.orbit import wrapped
from polytomo.projection.cpu.layout import shares
from polytomo.solvers.fbp.filters import Window, as_matrix, kernels, row_averaging
from polytomo.solvers.fbp.panel import panel_for
from polytomo.solvers.fbp.rebinning import Rebinning

VALUES_AT_ONCE = 2**20
GPU_VALUES_AT_ONCE = 2**22
WIDEST_SINE = 0.9  # of the fan angle out to which rows are filtered; a flat panel grows without bound towards 90°
NEIGHBOUR_STEPS = 5  # a view further along the trajectory than this lies beyond a gap, and gives no derivative
LEAST_SPAN = 0.2  # in steps: neighbours that are closer together would only amplify the noise
# A helix is weighted over half turns, which allows a pitch above 1. Where a displaced detector's long side overhangs by
# more than this share of the field's radius, objects are meant to reach past its short side, and need whole turns.
# Whole turns for every displaced detector would leave voxels unseen in a fast helix.
HALF_TURN_OVERHANG = 0.15


class Filtering:
    """The filter of a geometry that turns about the origin, for voxels within `radius` of it."""

    def __init__(
        self,
        geometry: Geometry,
        orbit: Orbit,
        grid: Grid,
        radius: float,
        window: Window,
        cutoff: float,
        truncated: bool,
        device: torch.device,
    ) -> None:
        self._geometry = geometry
        self._orbit = orbit
        self._device = device
        self.panel = panel = panel_for(geometry, orbit)
        self._rebinned = Rebinning(geometry, orbit, panel)
        self.source_radius = np.hypot(*geometry.source[:, :2].T)
        whole_turns = orbit.displaced and abs(sum(orbit.edges_mm)) > HALF_TURN_OVERHANG * orbit.radius_mm
        self.paired = bool(orbit.helical and not whole_turns)  # whether conjugate rays are weighted per voxel
        nearest = float(self.source_radius.min())
        reach = panel.distance * np.tan(np.arcsin(min(radius / nearest, WIDEST_SINE))) if panel.distance else radius
        # Both are negative where the panel is wider than the voxels' projections.
        before, after = (int(np.ceil(gap / panel.du)) + 1 for gap in (reach + panel.u[0], reach - panel.u[-1]))
        self.u = panel.u[0] + np.arange(-before, len(panel.u) + after) * panel.du
        height, width = geometry.pixel_at_axis_mm
        blur = np.sqrt(max(0.0, (min(grid.voxel_mm[1:]) / width) ** 2 - 1))
        filters = kernels(2 * len(panel.u) + max(1, before) + max(1, after), panel.du, window, cutoff, blur)
        filters_used = filters if self.paired and panel.distance else filters[:1]
        matrices = [as_matrix(kernel, len(panel.u), before, after, truncated) for kernel in filters_used]
        self._matrix = self._tensor(np.concatenate(matrices, axis=1))
        self._averaging = row_averaging(panel.rows, grid.voxel_mm[0] / height)

    def fan_angle(self, u: np.ndarray) -> np.ndarray:
        return np.arctan(u / self.panel.distance) if self.panel.distance else np.zeros_like(u)

    def blocks(self, values: Tensor, to_slices: np.ndarray | None) -> Iterator[Tensor]:
        """Yields the filtered views, some at a time, as (view, column, bin, row).

        With `to_slices`, (slice, row), there is one bin, whose rows are all slices of all bins.
        """
        mixings = [self._tensor(mixing) for mixing in (self._averaging, to_slices) if mixing is not None]
        at_once = VALUES_AT_ONCE if values.is_cpu else GPU_VALUES_AT_ONCE
        for start, stop in shares(values.shape[1], -(-values.numel() // at_once)):
            rows = self._weighted(values, np.arange(start, stop))
            for mixing in mixings:
                rows = mixing @ rows
            filtered = (self._matrix @ rows.reshape(-1, rows.shape[3]).T).view(-1, *rows.shape[:3]).permute(2, 0, 1, 3)
            yield filtered if to_slices is None else filtered.flatten(2)[:, :, None]

    def _weighted(self, values: Tensor, views: np.ndarray) -> Tensor:
        """Returns what the matrix filters. For a helix that is the ramp's input, and the Hilbert filter's beside it."""
        panel = self.panel
        distance = self.panel.distance
        if self.paired and not distance:
            return self._rebinned(values, views)
        u = self._tensor(panel.u)
        slant = (u**2 + distance**2).sqrt()
        level = torch.ones_like(u)
        if self._geometry.beam == "cone":
            v = self._tensor(panel.first_v[views, None, None] + np.arange(panel.rows)[:, None] * panel.dv)
            level = slant / (slant**2 + v**2).sqrt()
        if not self.paired:
            return self._rebinned(values, views).mul_(level * self._tensor(self._feldkamp(views))[:, None])
        rows, derivative = self._with_derivative(values, views)
        across_views = derivative.addcmul_(rows, u, value=-1 / distance).mul_(level / slant)
        return torch.cat([rows.mul_(level * slant / distance), across_views], dim=3)

    def _feldkamp(self, views: np.ndarray) -> np.ndarray:
        """Returns each ray's weight (view, column) for its redundancy, its fan angle and the source's distance."""
        panel = self.panel
        fan_angle = self.fan_angle(self.panel.u)
        from_axis = np.median(self.source_radius) * np.sin(fan_angle) if panel.distance else panel.u
        weights = self._orbit[views].redundancy(fan_angle, from_axis) * (2 if self._orbit.helical else 1)
        if panel.distance:
            weights = weights * np.cos(fan_angle) * self.source_radius[views, None] / panel.distance
        return weights

    def _with_derivative(self, values: Tensor, views: np.ndarray) -> tuple[Tensor, Tensor]:
        """Returns these views on the panel, and their derivative by the source's angle."""
        neighbours, shifts, rate = (table[..., views] for table in self._neighbours)
        needed, slots = np.unique(np.stack([views, *neighbours]), return_inverse=True)
        rebinned = self._rebinned(values, needed).flatten(1, 2)
        rows = self.panel.rows
        shifted = np.clip(np.arange(rows) + np.stack([0 * views, *shifts])[..., None], 0, rows - 1)
        indices = torch.from_numpy((slots.reshape(3, -1, 1) * rows + shifted).reshape(3, -1)).to(self._device)
        own, before, after = (rebinned.index_select(1, index).unflatten(1, (-1, rows)) for index in indices)
        return own, after.sub_(before).mul_(self._tensor(rate[:, None, None]))

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each view's two neighbours along the trajectory, their shifts in rows, and one over the angle between them.

        The shifts pair each row with the neighbour's row that crosses the axis at the same height.
        """
        orbit = self._orbit
        panel = self.panel
        views = np.arange(self._geometry.views)
        sequence = np.argsort(orbit.order)
        others = sequence[np.clip(np.argsort(sequence) + np.array([[-1], [1]]), 0, len(views) - 1)]
        others = np.where(
            np.abs(wrapped(orbit.angle[others] - orbit.angle)) < NEIGHBOUR_STEPS * orbit.step, others, views
        )
        per_row = panel.dv * (self.source_radius / panel.distance if self._geometry.beam == "cone" else 1)
        bottom = (self._geometry.z_mm + panel.first_v / panel.dv * per_row) / np.median(per_row)
        shifts = np.round(bottom - bottom[others] + 1e-3).astype(int)  # exact halves all round the same way
        apart = np.diff(wrapped(orbit.angle[others] - orbit.angle), axis=0)[0]
        return others, shifts, np.divide(1, apart, np.zeros_like(apart), where=np.abs(apart) > LEAST_SPAN * orbit.step)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.astype(np.float32, copy=False)).to(self._device)
