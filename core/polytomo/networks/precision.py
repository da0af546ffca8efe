"""The networks' arithmetic: bfloat16 where the device has it, unless a job pins one precision for all its tasks."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import nn

BFLOAT16 = "bfloat16"
FLOAT32 = "float32"
Network = TypeVar("Network", bound=nn.Module)
_pinned: ContextVar[str | None] = ContextVar("precision", default=None)


def native_precision(device: torch.device | str) -> str:
    """Return `BFLOAT16` if the device multiplies it natively, at twice the rate or more, and else `FLOAT32`."""
    kind = torch.device(device).type
    if kind == "cuda":
        return BFLOAT16 if torch.cuda.is_bf16_supported(including_emulation=False) else FLOAT32
    return BFLOAT16 if kind == "cpu" and torch.cpu._is_avx512_bf16_supported() else FLOAT32


@contextmanager
def use_precision(name: str) -> Iterator[None]:
    """Run this thread's networks in this precision. A device without bfloat16 emulates it, which is slow."""
    if name not in (BFLOAT16, FLOAT32):
        raise ValueError(f"the precision must be {BFLOAT16} or {FLOAT32}, not {name!r}")
    token = _pinned.set(name)
    try:
        yield
    finally:
        _pinned.reset(token)


def mixed_precision(device: torch.device | str) -> AbstractContextManager[Any]:
    """Return a context in which convolutions run in the precision that is in force."""
    return torch.autocast(torch.device(device).type, torch.bfloat16) if _in_bfloat16(device) else nullcontext()


def for_speed(module: Network) -> Network:
    """Convert a network that adds its result in float32 to the precision in force, with channels last."""
    for parameter in module.parameters():
        layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(parameter.ndim, torch.contiguous_format)
        dtype = torch.bfloat16 if _in_bfloat16(parameter.device) else torch.float32
        parameter.data = parameter.data.to(dtype=dtype, memory_format=layout)
    return module


def _in_bfloat16(device: torch.device | str) -> bool:
    return (_pinned.get() or native_precision(device)) == BFLOAT16
