"""From tensors to the CPU's kernels. Tensors on another device are copied to the host and back."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.cpu import voxel_driven
from polytomo.projection.cpu.general import GeneralPair
from polytomo.projection.cpu.layout import lines, padded, transpose
from polytomo.projection.cpu.strip_pair import StripPair
from polytomo.projection.cpu.voxel_driven import TILE
from polytomo.projection.cpu.z_lines import Layout
from polytomo.projection.filtered_views import FIRST_ROW, MIDDLE, RADIUS, FilteredViews
from polytomo.projection.ray_table import uses_strips
from polytomo.runtime import in_parallel

# The most by which the z-lines of a block may differ from its centre, whose rows and helical weights they share.
ROW_ERROR = 0.1  # at the detector's top or bottom; opposite views err in opposite directions
ANGLE_ERROR = 0.002  # radians, in the direction from which a helix sees them


class CpuPair:
    """The strip kernel where it applies, and otherwise the one that traces each ray."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._kernels = (StripPair if uses_strips(geometry, grid) else GeneralPair)(geometry, grid)
        self._rays, self._voxels = geometry.shape, grid.shape

    def forward(self, volume: Tensor) -> Tensor:
        out = host_tensor(len(volume), *self._rays)
        self._kernels.forward(volume.cpu().numpy(), out.numpy())
        return out.to(volume.device)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        out = host_tensor(len(sinogram), *self._voxels)
        self._kernels.adjoint(sinogram.cpu().numpy(), out.numpy())
        return out.to(sinogram.device)


def back_project(blocks: Iterable[Tensor], given: FilteredViews, out: Tensor) -> None:
    """Runs FBP's back-projection, with a band of y for each thread at a time."""
    setting, on_host, start = given.setting, out.cpu(), 0
    layout = Layout(len(out), padded(setting.rows), padded(setting.slices))
    filtered = lines(len(given.views), setting.columns, layout.bins, layout.row_line)
    for block in blocks:
        torch.from_numpy(filtered)[start : start + len(block), ..., : setting.rows] = block
        start += len(block)
    side, columns = _block(given)

    def band(top: int) -> None:
        ys, target = given.ys[top : top + TILE], on_host.numpy()[:, :, top : top + TILE]
        sums = lines(len(ys), len(given.xs), layout.bins, layout.line)
        arrays = (
            filtered.reshape(-1),
            given.fan_angles,
            lines(TILE**2 * setting.sectors * layout.line),
            sums.reshape(-1),
        )
        work = arrays, given.views, given.xs, ys, setting, layout
        if side > 1:
            voxel_driven.by_block(*work, side, lines(columns * layout.bins * layout.line))
        else:
            voxel_driven.by_line(*work)
        transpose(sums[..., : setting.slices].transpose(2, 0, 1, 3), target.swapaxes(1, 2), shared=False)

    in_parallel(band, range(0, len(given.ys), TILE))
    out.copy_(on_host)


def _block(given: FilteredViews) -> tuple[int, int]:
    """Finds the side of the largest block of z-lines that may share its rows, and the most columns that it covers."""
    s, views = given.setting, given.views
    diagonal = float(np.hypot(*(np.abs(np.diff(axis)).max(initial=0) for axis in (given.xs, given.ys))))
    source = float(views[:, RADIUS].min())
    highest = float(np.abs(views[:, MIDDLE] + views[:, FIRST_ROW]).max() + s.half_height) if s.cone else 0
    for side in (TILE, TILE // 2, TILE // 4):
        span = (side - 1) * diagonal
        depth = source - s.radius - span
        if s.distance and depth <= 0:
            continue
        angle = span / 2 / depth if s.distance else 0
        on_panel = span * s.distance / depth * np.hypot(1, (s.radius + span) / depth) if s.distance else span
        columns = min(s.columns, int(on_panel / s.pixel) + 4)
        accurate = angle * highest <= ROW_ERROR and (not s.sectors or angle <= ANGLE_ERROR)
        if accurate and 2 <= columns <= 2 * side**2:  # with more columns, interpolating them all would save nothing
            return side, columns
    return 1, 0


def host_tensor(*shape: int) -> Tensor:
    """Allocates zeros through NumPy, which asks for huge pages. Touching small ones costs a third of a projection."""
    return torch.from_numpy(lines(*shape))
