"""What a projection back end offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Protocol

import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.filtered_views import FilteredViews


class Pair(Protocol):
    """A projector and its back-projector, for dense float32 tensors on one device. It knows nothing of gradients."""

    def forward(self, volume: Tensor) -> Tensor:
        """Projects (bin, z, y, x) to (bin, view, row, column)."""

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """Back-projects (bin, view, row, column) to (bin, z, y, x)."""


class Backend(ABC):
    """One implementation of the kernels. It imports its libraries only when it is used."""

    name: str
    matched = True  # whether `adjoint` is the exact transpose of `forward`

    def why_unusable(self, device: torch.device) -> str | None:
        """Says what keeps it from running on this device, if anything does."""
        return None

    def supports(self, geometry: Geometry, grid: Grid) -> bool:
        """Says whether it can project along these rays. The CPU projects along those that it cannot."""
        return True

    @abstractmethod
    def pair(self, geometry: Geometry, grid: Grid, device: torch.device) -> Pair:
        """Prepares the projector for tensors on `device`."""

    @abstractmethod
    def back_project(self, blocks: Iterable[Tensor], given: FilteredViews, out: Tensor) -> None:
        """Runs FBP's back-projection into the zeros of `out`, (bin, z, y, x).

        `blocks` are the filtered views in their order, some at a time, as (view, column, bin, row).
        """
