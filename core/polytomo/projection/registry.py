"""The projection back ends, by name."""

import os
from collections.abc import Iterable
from importlib.util import find_spec

import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection import voxel_driven
from polytomo.projection.backend import Backend, Pair
from polytomo.projection.bands import by_bands
from polytomo.projection.filtered_views import FilteredViews


class TritonBackend(Backend):
    """Polytomo's GPU kernels. With `TRITON_INTERPRET=1` they also run on the CPU, very slowly, in an interpreter."""

    name = "triton"

    def why_unusable(self, device: torch.device) -> str | None:
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            return "it needs a GPU"
        return None if find_spec("triton") else "Triton is not installed"

    def pair(self, geometry: Geometry, grid: Grid, device: torch.device) -> Pair:
        from polytomo.projection.triton.pair import TritonPair

        return by_bands(lambda band: TritonPair(band, grid, device), geometry, grid.shape)

    def back_project(self, blocks: Iterable[Tensor], given: FilteredViews, out: Tensor) -> None:
        from polytomo.projection.triton.pair import pass_in_triton

        voxel_driven.back_project(blocks, given, out, pass_in_triton)


class AstraBackend(Backend):
    """The ASTRA Toolbox's CUDA projectors. It lacks FBP's weights, so torch does that back-projection."""

    name = "astra"
    matched = False

    def why_unusable(self, device: torch.device) -> str | None:
        if device.type != "cuda":
            return "it needs a GPU"
        return None if find_spec("astra") else "ASTRA is not installed; install Polytomo with its extra gpu"

    def supports(self, geometry: Geometry, grid: Grid) -> bool:
        from polytomo.projection.astra import describes

        return all(describes(band, grid) for band, _, _ in geometry.bands())

    def pair(self, geometry: Geometry, grid: Grid, device: torch.device) -> Pair:
        from polytomo.projection.astra import AstraPair

        return by_bands(lambda band: AstraPair(band, grid, device), geometry, grid.shape)

    def back_project(self, blocks: Iterable[Tensor], given: FilteredViews, out: Tensor) -> None:
        voxel_driven.back_project(blocks, given, out, voxel_driven.pass_in_torch)


class CpuBackend(Backend):
    """Polytomo's vector kernels for the CPU, which are the reference for the others."""

    name = "cpu"

    def pair(self, geometry: Geometry, grid: Grid, device: torch.device) -> Pair:
        from polytomo.projection.cpu.pair import CpuPair

        return by_bands(lambda band: CpuPair(band, grid), geometry, grid.shape)

    def back_project(self, blocks: Iterable[Tensor], given: FilteredViews, out: Tensor) -> None:
        from polytomo.projection.cpu.pair import back_project

        back_project(blocks, given, out)


CPU = CpuBackend()
# In the order in which a GPU tries them.
BACKENDS: dict[str, Backend] = {backend.name: backend for backend in (TritonBackend(), AstraBackend(), CPU)}
