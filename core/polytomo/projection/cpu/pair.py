"""The CPU's projector pair, for tensors."""

import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.cpu.general import GeneralPair
from polytomo.projection.cpu.layout import lines
from polytomo.projection.cpu.strip_pair import StripPair
from polytomo.projection.ray_table import uses_strips


class CpuPair:
    """Tensors on another device are copied to the host and back."""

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


def host_tensor(*shape: int) -> Tensor:
    """Allocates zeros through NumPy, which asks for huge pages. Touching small ones costs a third of a projection."""
    return torch.from_numpy(lines(*shape))
