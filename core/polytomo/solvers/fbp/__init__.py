"""Filtered back-projection for every scanner: circles, short scans, displaced detectors, helices and free poses."""

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.projection.cpu.lanes import WIDTH
from polytomo.projection.cpu.layout import shares
from polytomo.projection.cpu.pair import host_tensor
from polytomo.projection.filtered_views import FilteredViews, Setting
from polytomo.projection.footprint import WORKSPACE, slice_weights
from polytomo.projection.selection import backend_for
from polytomo.solvers.fbp.filtering import Filtering
from polytomo.solvers.fbp.filters import Window
from polytomo.solvers.gaps import fill_gaps

__all__ = ["Window", "fbp"]

f32 = np.float32
MOST_BINS = 8  # that are back-projected together as bins
MOST_FOLDED_BINS = 128  # that are back-projected together as further slices
VIEWS_PER_SECTOR = 2.5  # of a helix, so that no sector is empty by chance
MOST_SECTORS = 24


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
    """Reconstructs attenuation (bin, z, y, x) from line integrals (bin, view, row, column), on their device.

    `orbit` is that of the whole scan, where these are only some of its views. Voxels beyond `radius_mm`, by default
    the field of view, are zero. `truncated` extrapolates rows past the detector's ends. `hold` fills the voxels that a
    helix saw from too few directions with the nearest that it saw, which suits a starting image.
    """
    rays = torch.as_tensor(values).detach().float().contiguous()
    orbit = orbit or Orbit.of(geometry)
    if valid is not None:
        rays = rays.clone()
        fill_gaps(rays, valid, orbit.order)
    geometry = orbit.centred(geometry)
    ys, xs = ((grid.coordinates(axis) - orbit.axis[2 - axis]).astype(f32) for axis in (1, 2))
    field = radius_mm or orbit.radius_mm + geometry.pixel_at_axis_mm[1] / 2
    radius = min(field, 1.001 * float(np.hypot(np.abs(ys).max(), np.abs(xs).max())))
    filtering = Filtering(geometry, orbit, grid, radius, window, cutoff, truncated, rays.device)
    views, to_slices = _view_table(filtering, geometry, orbit, grid)
    setting = _setting(filtering, geometry, orbit, grid, radius, hold)
    given = FilteredViews(views, filtering.fan_angle(filtering.u).astype(f32), xs, ys, setting)
    out = host_tensor(len(rays), *grid.shape) if rays.is_cpu else rays.new_zeros(len(rays), *grid.shape)
    most = MOST_FOLDED_BINS if to_slices is not None else max(1, min(MOST_BINS, 2 * WORKSPACE // rays[0].nbytes))
    for start, stop in shares(len(rays), -(-len(rays) // most)):
        target = out[start:stop]
        if to_slices is not None:
            target = target.view(1, -1, *grid.shape[1:])
            folded = setting._replace(rows=target.shape[1], slices=target.shape[1], rise=f32(1), cone=False)
            given = given._replace(setting=folded)
        backend_for(rays.device).back_project(filtering.blocks(rays[start:stop], to_slices), given, target)
    return out


def _view_table(
    filtering: Filtering, geometry: Geometry, orbit: Orbit, grid: Grid
) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns the views' fields and, if a few slices each come from the same rows in every view, those rows' weights.

    So few slices would leave the kernels' vectors half empty. The weights, (slice, row), let bins and slices fill them.
    """
    panel = filtering.panel
    height = (grid.origin_mm[0] - geometry.z_mm) / panel.dv
    first_row = panel.first_v / panel.dv
    level = (geometry.beam != "cone" or panel.rows == 1) and not orbit.helical and np.ptp(height - first_row) < 1e-6
    to_slices = None
    if level and grid.shape[0] < WIDTH:
        rows = height[0] - first_row[0] + np.arange(grid.shape[0]) * grid.voxel_mm[0] / panel.dv
        to_slices = slice_weights(np.clip(rows, 0, panel.rows - 1), panel.rows, aperture=1)
        height = first_row = np.zeros_like(height)
    angle = orbit.angle
    middle = panel.middle_v / panel.dv - first_row
    fields = np.cos(angle), np.sin(angle), angle, filtering.source_radius, orbit.spacing, height, first_row, middle
    return np.stack(fields, axis=1).astype(f32), to_slices


def _setting(filtering: Filtering, geometry: Geometry, orbit: Orbit, grid: Grid, radius: float, hold: bool) -> Setting:
    panel = filtering.panel
    period = np.pi if filtering.paired else 2 * np.pi
    return Setting(
        columns=len(filtering.u),
        rows=panel.rows,
        slices=grid.shape[0],
        first_u=f32(filtering.u[0]),
        pixel=f32(panel.du),
        distance=f32(panel.distance),
        cone=geometry.beam == "cone",
        rise=f32(grid.voxel_mm[0] / panel.dv),
        radius=f32(radius),
        sectors=int(np.clip(period / orbit.step / VIEWS_PER_SECTOR, 2, MOST_SECTORS)) if orbit.helical else 0,
        paired=filtering.paired,
        half_height=f32(panel.all_rows / 2),
        hold=hold,
    )
