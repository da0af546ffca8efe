"""Choosing a job's back end, and recording which ones really ran."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache

import torch

from polytomo.errors import InputError, unknown
from polytomo.projection import devices, driver, self_check
from polytomo.projection.backend import Backend
from polytomo.projection.devices import DeviceError
from polytomo.projection.registry import BACKENDS, CPU


@dataclass(frozen=True)
class Choice:
    """Where a job runs. `warnings` are sentences that say what faster way was passed over, and why."""

    device: str
    backend: str
    warnings: tuple[str, ...] = ()


def choose_backend(device: str | None = None, backend: str | None = None) -> Choice:
    """Chooses the fastest back end that passes its self-check, and makes its GPU torch's current device.

    A device or a back end that is asked for by name is never replaced: if it cannot be used, the error says why.
    """
    if backend is not None and backend not in BACKENDS:
        raise InputError(unknown("back end", backend, BACKENDS))
    chosen = devices.choose_device("cpu" if device is None and backend == CPU.name else device)
    if backend is not None:
        _require(backend, chosen)
        choice = Choice(chosen, backend)
    elif chosen == "cpu":
        choice = Choice(chosen, CPU.name, () if device else _idle_gpu_warnings())
    else:
        choice = _fastest(chosen, may_leave_gpu=device is None)
    if choice.device != "cpu":
        torch.cuda.set_device(choice.device)
    return choice


def working_backends(device: str) -> tuple[list[str], dict[str, str]]:
    """Returns the back ends that pass their self-check on a device, fastest first, and why each other one does not."""
    if device == "cpu":
        return [CPU.name], {}
    faults = {name: fault for name in BACKENDS if (fault := _fault(name, device))}
    return [name for name in BACKENDS if name not in faults], faults


def _require(backend: str, device: str) -> None:
    if reason := BACKENDS[backend].why_unusable(torch.device(device)):
        if device == "cpu" and (missing := devices.why_no_gpu()):
            reason = f"{reason}, and {missing}"
        raise InputError(f"the back end {backend} cannot run on {device}: {reason}")
    if fault := _fault(backend, device):
        raise DeviceError(f"the back end {backend} cannot run on {device}: {fault}")


def _fastest(gpu: str, may_leave_gpu: bool) -> Choice:
    passed_over: list[str] = []
    for name in BACKENDS:
        if not (fault := _fault(name, gpu)):
            return Choice(gpu, name, tuple(f"{sentence} The back end {name} is used." for sentence in passed_over))
        passed_over.append(f"The back end {name} cannot run on {gpu}: {fault}.")
    if not may_leave_gpu:
        raise DeviceError(" ".join(passed_over))
    return Choice("cpu", CPU.name, (" ".join([*passed_over, "The CPU is used."]),))


def _idle_gpu_warnings() -> tuple[str, ...]:
    """Warns where the host has a GPU that torch cannot use. A host without one needs no warning."""
    return (f"The CPU is used, although this host has a GPU: {devices.why_no_gpu()}.",) if driver.gpu_count() else ()


@cache
def _fault(backend: str, device: str) -> str | None:
    """Says why a back end must not be used on a device. The self-check runs once in a process, and only for a GPU."""
    if reason := BACKENDS[backend].why_unusable(torch.device(device)):
        return reason
    return self_check.fault(backend, device) if device.startswith("cuda") else None


@dataclass(frozen=True)
class _Use:
    backend: Backend
    ran: set[str] = field(default_factory=set)


_IN_USE: ContextVar[_Use | None] = ContextVar("backend", default=None)


@contextmanager
def using(backend: str) -> Iterator[set[str]]:
    """Makes this thread's projections and FBPs use a back end, and yields the names of those that really project.

    The two differ where a back end lacks a geometry, and leaves it to the CPU.
    """
    use = _Use(BACKENDS[backend])
    token = _IN_USE.set(use)
    try:
        yield use.ran
    finally:
        _IN_USE.reset(token)


def backend_for(device: torch.device) -> Backend:
    """Returns the back end for a tensor on this device: the one in use if it can run there, or else the default."""
    if (use := _IN_USE.get()) and not use.backend.why_unusable(device):
        return use.backend
    if device.type != "cuda":
        return CPU
    choice = _fastest(str(device), may_leave_gpu=False)
    for warning in choice.warnings:
        warnings.warn(warning, stacklevel=1)
    return BACKENDS[choice.backend]


def record_use(backend: Backend) -> None:
    """Notes for `using` that a back end has projected."""
    if use := _IN_USE.get():
        use.ran.add(backend.name)
