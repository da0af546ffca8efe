"""The devices that torch can compute on, and why a GPU is not among them."""

import re
from typing import Any

import torch

from polytomo.errors import InputError
from polytomo.projection import driver
from polytomo.runtime import MB

USABLE_SHARE = 0.85  # of a GPU's free memory; the rest is for ASTRA's textures and the allocator's gaps
OLDEST_DRIVER = {12: 525, 13: 580}  # NVIDIA's driver release, by the major version of CUDA
OLDER_TORCH = "install torch from https://download.pytorch.org/whl/cu126"


class DeviceError(OSError):
    """A GPU or a back end that must not be given work."""


def choose_device(name: str | None) -> str:
    """Resolves a device's name to `cpu` or `cuda:N`. The default is the first GPU that torch can use, or the CPU."""
    if name is None:
        return next(iter(usable_devices()[1:]), "cpu")
    if name == "cpu":
        return name
    if not (match := re.fullmatch(r"cuda(?::([0-9]{1,4}))?", name)):
        raise InputError(f"unknown device {name!r}; give cpu or cuda:N")
    index = int(match[1] or 0)
    if torch.cuda.is_available() and index >= torch.cuda.device_count():
        raise InputError(f"there is no device {name}; there are {', '.join(usable_devices())}")
    if reason := why_no_gpu(index):
        raise InputError(f"the device {name} cannot be used: {reason}")
    return f"cuda:{index}"


def usable_devices() -> list[str]:
    """Lists the CPU, and then the GPUs that torch can use."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return ["cpu", *(f"cuda:{index}" for index in range(count) if not why_no_gpu(index))]


def why_no_gpu(index: int = 0) -> str | None:
    """Says what keeps torch from using this GPU, and what to do about it. None means that it can be used."""
    if not torch.backends.cuda.is_built():
        return "this torch was built without CUDA"
    if not torch.cuda.is_available():
        return _why_driver_is_too_old() or "torch finds no GPU"
    return _why_gpu_is_too_old(index)


def _why_driver_is_too_old() -> str | None:
    supported, needed = driver.cuda_version(), int((torch.version.cuda or "0").split(".")[0])
    if supported is None or supported[0] >= needed:
        return None
    release = f"release {OLDEST_DRIVER[needed]} or later" if needed in OLDEST_DRIVER else "a later release"
    return (
        f"NVIDIA's driver supports CUDA {supported[0]}.{supported[1]}, and this torch needs CUDA {needed}; "
        f"upgrade the driver to {release}, or {OLDER_TORCH}"
    )


def _why_gpu_is_too_old(index: int) -> str | None:
    built_for = [int(match[1]) for name in torch.cuda.get_arch_list() if (match := re.match(r"sm_(\d+)", name))]
    major, minor = torch.cuda.get_device_capability(index)
    if not built_for or 10 * major + minor >= min(built_for):
        return None
    return (
        f"the {torch.cuda.get_device_name(index)} has compute capability {major}.{minor}, "
        f"and this torch needs {min(built_for) / 10}; {OLDER_TORCH}"
    )


def describe_device(device: str) -> dict[str, Any]:
    """Returns a device's name and, for a GPU, the `memory_mb` that a task may take on it."""
    if device == "cpu":
        return {"device": device, "name": "CPU", "memory_mb": None}
    free = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return {"device": device, "name": torch.cuda.get_device_name(device), "memory_mb": int(USABLE_SHARE * free / MB)}


def context_is_broken(device: str) -> bool:
    """Tries the GPU after a failure. An illegal access or a lost GPU fails every later call until the process ends."""
    if not device.startswith("cuda"):
        return False
    try:
        torch.cuda.synchronize(device)
    except RuntimeError:
        return True
    return False
