"""Choosing where to compute, and checking that it can be trusted."""

import re
from functools import cache, partial
from typing import Any

import torch

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid
from polytomo.projection.agreement import Agreement, agreements
from polytomo.projection.backend import Backend, CpuBackend
from polytomo.runtime import MB

USABLE_SHARE = 0.85  # of a card's free memory; the rest is for ASTRA's textures and the allocator's gaps


class DeviceError(OSError):
    """A card that must not be given work."""


def choose_device(name: str | None) -> str:
    """`cpu` or `cuda:N`. By default it is the first card, if there is one that can be used."""
    if name is None:
        return "cpu" if why_no_card() else "cuda:0"
    if name == "cpu":
        return name
    if not (match := re.fullmatch(r"cuda(?::([0-9]{1,4}))?", name)):
        raise InputError(f"unknown device {name!r}; give cpu or cuda:N")
    if reason := why_no_card():
        raise InputError(f"the device {name} cannot be used: {reason}")
    if (index := int(match[1] or 0)) >= torch.cuda.device_count():
        raise InputError(f"there is no device {name}; there are {', '.join(usable_devices())}")
    return f"cuda:{index}"


def why_no_card() -> str | None:
    """None if cards can be used. ASTRA must be asked: without a card, its first projection kills the process."""
    if not torch.cuda.is_available():
        return "torch finds no CUDA card" if torch.backends.cuda.is_built() else "this torch was built without CUDA"
    try:
        import astra
    except ImportError as error:
        return f"ASTRA does not load ({error}); install Polytomo with its extra gpu"
    return None if astra.use_cuda() else "ASTRA finds no CUDA card"


def usable_devices() -> list[str]:
    return ["cpu", *(f"cuda:{index}" for index in range(0 if why_no_card() else torch.cuda.device_count()))]


def describe_device(device: str) -> dict[str, Any]:
    """`memory_mb` is what a task may take on a card."""
    if device == "cpu":
        return {"device": device, "name": "CPU", "memory_mb": None}
    free = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return {"device": device, "name": torch.cuda.get_device_name(device), "memory_mb": int(USABLE_SHARE * free / MB)}


@cache
def self_check(device: str) -> list[Agreement]:
    """How a device's projector compares with the CPU's, which is the reference."""
    try:
        return [] if device == "cpu" else agreements(partial(backend_for, torch.device(device)), device)
    except Exception as error:  # ASTRA's, torch's and the driver's errors have no other base in common
        raise DeviceError(f"the projector fails on {device}: {error}") from error


def check_device(device: str) -> None:
    if bad := [found for found in self_check(device) if not found.holds]:
        cases = ", ".join(f"{case} (forward {forward:.1%}, back {adjoint:.1%})" for case, forward, adjoint in bad)
        raise DeviceError(f"the projector on {device} disagrees with the CPU's: {cases}; use --device cpu")


def backend_for(device: torch.device, geometry: Geometry, grid: Grid) -> Backend:
    if device.type != "cuda":
        return CpuBackend(geometry, grid)
    if reason := why_no_card():
        raise InputError(f"cannot project on {device}: {reason}")
    from polytomo.projection.astra import AstraBackend, describes

    return (AstraBackend if describes(geometry) else CpuBackend)(geometry, grid)


def backend_name(device: str) -> str:
    """What a job pins, so that its pieces match."""
    return "astra" if device.startswith("cuda") else "cpu"
