"""What all of a job's tasks must have in common for their pieces to match, and holding a process to it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch

import polytomo
from polytomo.errors import InputError
from polytomo.methods.registry import parse_params
from polytomo.networks.precision import BFLOAT16, FLOAT32, native_precision, use_precision
from polytomo.options import JobOptions
from polytomo.projection.registry import BACKENDS
from polytomo.projection.selection import backend_for, using

WEIGHTS = "weights."  # before a network's name, in the key of its checksum


def choose_pins(options: JobOptions, device: str = "cpu", bfloat16: bool | None = None) -> dict[str, str]:
    """Return the version, the weights' checksums, the back end and the networks' precision for a job."""
    precision = native_precision(device) if bfloat16 is None else BFLOAT16 if bfloat16 else FLOAT32
    backend = options.backend or backend_for(torch.device(device)).name
    return _installed(options) | {"backend": backend, "precision": precision}


@contextmanager
def pinned(pins: Mapping[str, str], options: JobOptions, device: str) -> Iterator[set[str]]:
    """Compute with the pinned back end and precision, and yield the names of the back ends that really project.

    Raises `InputError` if this process has another version or other weights, or cannot run the back end.
    """
    if differing := [key for key, value in _installed(options).items() if pins.get(key) != value]:
        raise InputError(f"this process differs from the one that prepared the job in {', '.join(differing)}")
    if reason := BACKENDS[pins["backend"]].why_unusable(torch.device(device)):
        raise InputError(f"the job's back end {pins['backend']} cannot run on {device}: {reason}")
    with use_precision(pins["precision"]), using(pins["backend"]) as ran:
        yield ran


def _installed(options: JobOptions) -> dict[str, str]:
    weights = parse_params(options.method, options.params).weights()
    return {"version": polytomo.__version__} | {WEIGHTS + name: found.checksum for name, found in weights.items()}
