"""A worker's device and back ends. Workers that name no device take a host's GPUs, one each, and then its CPU."""

import fcntl
import os
import socket
from pathlib import Path
from urllib.parse import quote

from polytomo.projection import devices, selection
from polytomo_workers.ledger.attempts import CPU
from polytomo_workers.logs import warn


def take_device(name: str | None, folder: Path) -> tuple[str, tuple[str, ...]]:
    """Returns the device, and the back ends that pass their self-check on it, fastest first and ending with `cpu`.

    A device that was named is never replaced: if it cannot be used, the error says why.
    """
    for gpu in _gpus(name):
        if not _reserve(gpu, folder) and name is None:
            continue
        passed, faults = selection.working_backends(gpu)
        for backend, fault in faults.items():
            if backend != CPU:
                warn("back end passed over", device=gpu, backend=backend, cause=fault)
        if name or passed:
            return selection.choose_backend(gpu).device, tuple(dict.fromkeys([*passed, CPU]))
    if name is None and not _gpus(None):
        for sentence in selection.choose_backend().warnings:
            warn("GPU unused", cause=sentence)
    return CPU, (CPU,)


def _gpus(name: str | None) -> list[str]:
    return [one for one in (devices.usable_devices() if name is None else [devices.choose_device(name)]) if one != CPU]


def _reserve(gpu: str, folder: Path) -> bool:
    """Reserves a GPU until this process ends, among the workers that share `folder`. Says whether it was free."""
    visible = [entry.strip() for entry in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if entry.strip()]
    index = int(gpu.partition(":")[2])
    physical = quote(visible[index], safe="") if index < len(visible) else index
    lock = os.open(folder / f"gpu-{socket.gethostname()}-{physical}.lock", os.O_CREAT | os.O_RDWR, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        return False
    return True
