"""From tensors to the kernels' launches."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection import filtered_views
from polytomo.projection.ray_table import BEND, FIRST, LAST, PITCH, SPREAD, RayTable, ray_vectors, uses_strips
from polytomo.projection.triton import general, launching, strips, voxel_driven
from polytomo.projection.triton.launching import Launch
from polytomo.projection.voxel_driven import Pass

Run = Callable[[Launch], None]


class TritonPair:
    """The rays' table goes to the device once. Each call is one launch, and a change of layout on either side."""

    def __init__(self, geometry: Geometry, grid: Grid, device: torch.device, run: Run = launching.run) -> None:
        self._kernels = (_Strips if uses_strips(geometry, grid) else _General)(geometry, grid, device)
        self._rays, self._voxels, self._run = geometry.shape, grid.shape, run

    def forward(self, volume: Tensor) -> Tensor:
        sinogram, packed = volume.new_zeros(len(volume), *self._rays), self._packed_zeros(volume)
        packed[1:-1, 1:-1] = volume.permute(2, 3, 1, 0)
        self._run(self._kernels.forward(packed, sinogram))
        return sinogram

    def adjoint(self, sinogram: Tensor) -> Tensor:
        packed = self._packed_zeros(sinogram)
        self._run(self._kernels.adjoint(sinogram, packed))
        return packed[1:-1, 1:-1].permute(3, 2, 0, 1).contiguous()

    def _packed_zeros(self, like: Tensor) -> Tensor:
        """Allocates (y, x, z, bin), with a border of one voxel in y and x."""
        nz, ny, nx = self._voxels
        return like.new_zeros(ny + 2, nx + 2, nz, len(like))


class _Strips:
    def __init__(self, geometry: Geometry, grid: Grid, device: torch.device) -> None:
        table = RayTable.of(geometry, grid)
        rays, reach = table.fields, (1 + table.aperture) / 2
        self._tables = [torch.from_numpy(array).to(device) for array in (rays, table.along_x.view(np.int8))]
        self._sizes, self._constants = (*grid.shape, table.side, reach), {"LEANS": table.leans}
        self._taps = math.ceil(2 * reach)
        spacing = np.maximum(*(np.abs(rays[..., PITCH] + rays[..., end] * rays[..., SPREAD]) for end in (FIRST, LAST)))
        heights = spacing * geometry.rows / (1 + geometry.rows * rays[..., BEND])
        tallest = heights.max(initial=0, where=rays[..., LAST] > rays[..., FIRST])
        self._slices_touched = min(grid.shape[0], math.ceil(tallest + 2 * reach) + 1)

    def forward(self, volume: Tensor, sinogram: Tensor) -> Launch:
        bins, views, rows, columns = sinogram.shape
        arguments = volume, *self._tables, rows, columns, bins, *self._sizes, self._taps
        return Launch(strips.project, sinogram, views * columns, rows * bins, arguments, self._constants)

    def adjoint(self, sinogram: Tensor, volume: Tensor) -> Launch:
        bins, views, rows, columns = sinogram.shape
        arguments = sinogram.permute(1, 3, 2, 0).contiguous(), *self._tables, rows, bins, *self._sizes
        lanes, lines = self._slices_touched * bins, volume.shape[0] * volume.shape[1]
        return Launch(strips.back_project, volume, views * columns, lanes, arguments, self._constants, lines)


class _General:
    def __init__(self, geometry: Geometry, grid: Grid, device: torch.device) -> None:
        self._vectors = torch.from_numpy(ray_vectors(geometry, grid)).to(device)
        self._sizes, self._from_source = (*grid.shape, *grid.voxel_mm), geometry.beam != "parallel"

    def forward(self, volume: Tensor, sinogram: Tensor) -> Launch:
        return self._launch(sinogram, volume, sinogram.shape, back=False)

    def adjoint(self, sinogram: Tensor, volume: Tensor) -> Launch:
        return self._launch(volume, sinogram.contiguous(), sinogram.shape, back=True)

    def _launch(self, out: Tensor, given: Tensor, shape: tuple[int, ...], back: bool) -> Launch:
        bins, views, rows, columns = shape
        arguments = given, self._vectors, rows, columns, bins, *self._sizes
        constants = {"FROM_SOURCE": self._from_source, "BACK": back}
        return Launch(general.trace, out, views * columns, rows * bins, arguments, constants)


def pass_in_triton(work: Pass, run: Run = launching.run) -> None:
    """Runs one pass of FBP's back-projection in one launch."""
    s, bins = work.setting, 1 if work.counting else work.sums.shape[2]
    reach = float(s.half_height) + 0.5
    arrays = work.filtered, work.views, _slices_seen(work, reach), work.fan_angles, work.x, work.y, work.sectors
    counts = map(int, (len(work.views), s.columns, s.rows, bins, s.slices, s.sectors))  # Triton takes none of NumPy's
    lengths = *map(float, (s.first_u, s.pixel, s.distance, s.rise)), reach, max(1.0, filtered_views.TAPER * reach)
    arguments = *arrays, *counts, *lengths, int(s.cone), int(s.paired)
    out, constants = work.sectors if work.counting else work.sums, {"HELICAL": s.sectors > 0, "COUNTING": work.counting}
    run(Launch(voxel_driven.visit_views, out, len(work.x), s.slices * bins, arguments, constants))


def _slices_seen(work: Pass, reach: float) -> Tensor:
    """Bounds the slices that each view can see, as (view, 2). Off a helix the outer rows hold, so it sees them all."""
    s, views = work.setting, work.views
    if not s.sectors:
        return torch.arange(2, dtype=torch.float32, device=views.device).mul_(s.slices).repeat(len(views), 1)
    middle, radius = (
        views[:, filtered_views.MIDDLE] + views[:, filtered_views.FIRST_ROW],
        views[:, filtered_views.RADIUS],
    )
    shrinking = [(radius + side * float(s.radius)) / float(s.distance) for side in (-1, 1)] if s.cone else [1]
    heights = torch.stack([(middle + edge) * factor for edge in (-reach, reach) for factor in shrinking])
    slices = (heights - views[:, filtered_views.HEIGHT]) / float(s.rise)
    return torch.stack([slices.amin(dim=0) - 1, slices.amax(dim=0) + 1], dim=1)
