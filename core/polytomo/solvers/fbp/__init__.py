"""Filtered back-projection for every scanner: circles, short scans, displaced detectors, helices and free poses."""

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.projection.cpu import voxel_driven
from polytomo.projection.cpu.lanes import WIDTH
from polytomo.projection.cpu.layout import lines, padded, shares, transpose
from polytomo.projection.cpu.pair import host_tensor
from polytomo.projection.cpu.voxel_driven import TILE, Setting
from polytomo.projection.footprint import WORKSPACE
from polytomo.runtime import in_parallel
from polytomo.solvers.fbp.filtering import Filtering
from polytomo.solvers.fbp.filters import Window
from polytomo.solvers.gaps import fill_gaps

__all__ = ["Window", "fbp"]

f32 = np.float32


def fbp(
    values: Tensor | np.ndarray,
    geometry: Geometry,
    grid: Grid,
    valid: Tensor | np.ndarray | None = None,
    *,
    orbit: Orbit | None = None,
    window: Window = "ramp",
    cutoff: float = 1.0,
    radius_mm: float | None = None,
    truncated: bool = False,
    hold: bool = False,
) -> Tensor:
    """Line integrals (bin, view, row, column) to attenuation (bin, z, y, x). It runs on the host.

    `orbit` is that of the whole scan, where these are only some of its views. Voxels beyond `radius_mm`, by default
    the field of view, are zero. `truncated` carries rows on past the detector's ends. `hold` fills the voxels that a
    helix saw from too few directions with the nearest that it saw, which suits a starting image.
    """
    given = torch.as_tensor(values)
    rays = given.detach().float().cpu().contiguous().numpy()
    orbit = orbit or Orbit.of(geometry)
    if valid is not None:
        rays = rays.copy()
        fill_gaps(rays, torch.as_tensor(valid).cpu().numpy(), orbit.order)
    geometry = geometry.moved([-orbit.axis[0], -orbit.axis[1], 0])
    ys, xs = ((grid.coordinates(axis) - orbit.axis[2 - axis]).astype(f32) for axis in (1, 2))
    field = radius_mm or orbit.radius_mm + geometry.pixel_at_axis_mm[1] / 2
    radius = min(field, 1.001 * float(np.hypot(np.abs(ys).max(), np.abs(xs).max())))
    filtering = Filtering(geometry, orbit, grid, radius, window, cutoff, truncated)
    views, to_slices = _view_table(filtering, geometry, orbit, grid)
    out = host_tensor(len(rays), *grid.shape)
    most = 128 if to_slices is not None else max(1, min(8, 2 * WORKSPACE // rays[0].nbytes))
    for start, stop in shares(len(rays), -(-len(rays) // most)):
        filtered = filtering(rays[start:stop], to_slices)
        setting = _setting(filtering, geometry, orbit, grid, filtered, radius, hold)
        target = out[start:stop]
        if to_slices is not None:
            target = target.view(1, -1, *grid.shape[1:])
            setting = setting._replace(rows=target.shape[1], slices=target.shape[1], line=padded(target.shape[1]))
            setting = setting._replace(rise=f32(1), cone=False)
        _back_project(filtered, views, filtering.fan_angle(filtering.u).astype(f32), xs, ys, setting, target.numpy())
    return out.to(given.device)


def _view_table(
    filtering: Filtering, geometry: Geometry, orbit: Orbit, grid: Grid
) -> tuple[np.ndarray, np.ndarray | None]:
    """The kernel's views, and (slice, row) where a few slices each come from the same rows in every view."""
    panel = filtering.panel
    height, first_row = (grid.origin_mm[0] - geometry.z_mm) / panel.dv, panel.first_v / panel.dv
    level = (geometry.beam != "cone" or panel.rows == 1) and not orbit.helical and np.ptp(height - first_row) < 1e-6
    to_slices = None
    if level and grid.shape[0] < WIDTH:
        rows = height[0] - first_row[0] + np.arange(grid.shape[0]) * grid.voxel_mm[0] / panel.dv
        to_slices = np.maximum(0, 1 - np.abs(np.clip(rows, 0, panel.rows - 1)[:, None] - np.arange(panel.rows))).astype(
            f32
        )
        height = first_row = np.zeros_like(height)
    angle, middle = orbit.angle, panel.middle_v / panel.dv - first_row
    fields = np.cos(angle), np.sin(angle), angle, filtering.source_radius, orbit.spacing, height, first_row, middle
    return np.stack(fields, axis=1).astype(f32), to_slices


def _setting(
    filtering: Filtering, geometry: Geometry, orbit: Orbit, grid: Grid, filtered: np.ndarray, radius: float, hold: bool
) -> Setting:
    panel, period = filtering.panel, np.pi if filtering.paired else 2 * np.pi
    return Setting(
        bins=filtered.shape[2],
        columns=filtered.shape[1],
        rows=panel.rows,
        row_line=filtered.shape[3],
        slices=grid.shape[0],
        line=padded(grid.shape[0]),
        first_u=f32(filtering.u[0]),
        pixel=f32(panel.du),
        distance=f32(panel.distance),
        cone=geometry.beam == "cone",
        rise=f32(grid.voxel_mm[0] / panel.dv),
        power=1 if filtering.paired else 2,
        radius=f32(radius),
        sectors=int(np.clip(period / orbit.step / 2.5, 2, 24)) if orbit.helical else 0,
        period=f32(period),
        half_height=f32(panel.all_rows / 2),
        hold=hold,
    )


def _back_project(
    filtered: np.ndarray,
    views: np.ndarray,
    fan_angles: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    setting: Setting,
    out: np.ndarray,
) -> None:
    def band(top: int) -> None:
        some = ys[top : top + TILE]
        sums, sectors = (
            lines(len(some), len(xs), setting.bins, setting.line),
            lines(TILE**2 * setting.sectors * setting.line),
        )
        voxel_driven.back_project(filtered.reshape(-1), views, fan_angles, xs, some, setting, sectors, sums.reshape(-1))
        lying = sums[..., : setting.slices].transpose(2, 0, 1, 3)
        transpose(lying, out[:, :, top : top + TILE].swapaxes(1, 2), shared=False)

    in_parallel(band, range(0, len(ys), TILE))
