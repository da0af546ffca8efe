"""What a projector back end offers, and the one for the CPU."""

from typing import Protocol

import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.cpu.general import GeneralPair
from polytomo.projection.cpu.layout import lines
from polytomo.projection.cpu.upright import UprightPair


class Backend(Protocol):
    """Takes and gives dense float32 tensors on its own device, and knows nothing of gradients."""

    def forward(self, volume: Tensor) -> Tensor:
        """(bin, z, y, x) to (bin, view, row, column)"""

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The transpose of `forward`; on a card only nearly so."""


class CpuBackend:
    """Tensors from another device make the trip to the host and back."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._pair = (UprightPair if geometry.upright else GeneralPair)(geometry, grid)
        self._rays, self._voxels = geometry.shape, grid.shape

    def forward(self, volume: Tensor) -> Tensor:
        out = host_tensor(len(volume), *self._rays)
        self._pair.forward(volume.cpu().numpy(), out.numpy())
        return out.to(volume.device)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        out = host_tensor(len(sinogram), *self._voxels)
        self._pair.adjoint(sinogram.cpu().numpy(), out.numpy())
        return out.to(sinogram.device)


def host_tensor(*shape: int) -> Tensor:
    """Memory from numpy, which asks for huge pages: first touching small ones costs a third of a projection."""
    return torch.from_numpy(lines(*shape))
