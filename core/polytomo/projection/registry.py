"""The projection back ends, by name."""

from importlib.util import find_spec

import torch

from polytomo.geometry import Geometry, Grid
from polytomo.projection.backend import Backend, Pair


class AstraBackend(Backend):
    """The ASTRA Toolbox's CUDA projectors."""

    name = "astra"
    matched = False

    def why_unusable(self, device: torch.device) -> str | None:
        if device.type != "cuda":
            return "it needs a GPU"
        return None if find_spec("astra") else "ASTRA is not installed; install Polytomo with its extra gpu"

    def supports(self, geometry: Geometry) -> bool:
        from polytomo.projection.astra import describes

        return describes(geometry)

    def pair(self, geometry: Geometry, grid: Grid, device: torch.device) -> Pair:
        from polytomo.projection.astra import AstraPair

        return AstraPair(geometry, grid)


class CpuBackend(Backend):
    """Polytomo's vector kernels for the CPU, which are the reference for the others."""

    name = "cpu"

    def pair(self, geometry: Geometry, grid: Grid, device: torch.device) -> Pair:
        from polytomo.projection.cpu.pair import CpuPair

        return CpuPair(geometry, grid)


CPU = CpuBackend()
BACKENDS: dict[str, Backend] = {backend.name: backend for backend in (AstraBackend(), CPU)}  # fastest first
