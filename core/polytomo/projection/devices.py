"""Choosing where to compute."""

from typing import Any

import torch

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid
from polytomo.projection.backend import Backend, CpuBackend


def choose_device(name: str | None) -> str:
    if name not in (None, "cpu"):
        raise InputError(f"there is no device {name!r} here")
    return "cpu"


def describe_device(device: str) -> dict[str, Any]:
    return {"device": device, "name": "CPU", "memory_mb": None}


def check_device(device: str) -> None:
    """The CPU is the reference."""


def backend_for(device: torch.device, geometry: Geometry, grid: Grid) -> Backend:
    return CpuBackend(geometry, grid)


def backend_name(device: str) -> str:
    return "cpu"
