"""From tensors to the CPU's kernels. Tensors on another device are copied to the host and back."""

from collections.abc import Iterable

import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.cpu import voxel_driven
from polytomo.projection.cpu.general import GeneralPair
from polytomo.projection.cpu.layout import lines, padded, transpose
from polytomo.projection.cpu.strip_pair import StripPair
from polytomo.projection.cpu.voxel_driven import TILE, Layout
from polytomo.projection.filtered_views import FilteredViews
from polytomo.projection.ray_table import uses_strips
from polytomo.runtime import in_parallel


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

    def band(top: int) -> None:
        ys, target = given.ys[top : top + TILE], on_host.numpy()[:, :, top : top + TILE]
        sums = lines(len(ys), len(given.xs), layout.bins, layout.line)
        arrays = (
            filtered.reshape(-1),
            given.fan_angles,
            lines(TILE**2 * setting.sectors * layout.line),
            sums.reshape(-1),
        )
        voxel_driven.back_project(arrays, given.views, given.xs, ys, setting, layout)
        transpose(sums[..., : setting.slices].transpose(2, 0, 1, 3), target.swapaxes(1, 2), shared=False)

    in_parallel(band, range(0, len(given.ys), TILE))
    out.copy_(on_host)


def host_tensor(*shape: int) -> Tensor:
    """Allocates zeros through NumPy, which asks for huge pages. Touching small ones costs a third of a projection."""
    return torch.from_numpy(lines(*shape))
