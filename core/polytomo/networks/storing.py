"""Networks to and from their weights files."""

import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import nn

from polytomo.errors import InputError
from polytomo.networks.weights import FORMAT_VERSION, Weights, tensor_checksum

Network = TypeVar("Network", bound=nn.Module)


def save_network(
    module: nn.Module, path: Path, network: str, size: Mapping[str, Any], record: Mapping[str, Any]
) -> None:
    """Filters are stored as bfloat16, which is how training's convolutions saw them; the rest stays float32."""
    tensors = {
        name: value.detach().cpu().to(torch.bfloat16 if value.ndim > 1 else value.dtype).contiguous()
        for name, value in module.state_dict().items()
    }
    checksum = tensor_checksum(safetensors.torch.save(tensors))
    about = {"version": FORMAT_VERSION, "network": network, "size": size, "record": record, "checksum": checksum}
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(safetensors.torch.save(tensors, {"polytomo": json.dumps(about)}))
    partial.replace(path)


def load_network(build: Callable[..., Network], weights: Weights, device: torch.device | str = "cpu") -> Network:
    """Ready for inference, in float32, and in the size that the weights state."""
    try:
        module = build(**weights.size)
        module.load_state_dict(safetensors.torch.load_file(weights.path))
    except (RuntimeError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"the weights {weights.path} do not fit their network: {str(error)[:200]}") from None
    return module.eval().requires_grad_(False).to(device)


def has_bfloat16(device: torch.device | str) -> bool:
    """Whether the device multiplies bfloat16 natively, at twice the rate or more."""
    kind = torch.device(device).type
    if kind == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return kind == "cpu" and torch.cpu._is_avx512_bf16_supported()


def mixed_precision(device: torch.device | str) -> AbstractContextManager[Any]:
    """Convolutions in bfloat16, where that pays."""
    return torch.autocast(torch.device(device).type, torch.bfloat16) if has_bfloat16(device) else nullcontext()


def for_speed(module: Network) -> Network:
    """With channels last, and in bfloat16 where that pays. Only for networks that add their result in float32."""
    for parameter in module.parameters():
        layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(parameter.ndim, torch.contiguous_format)
        dtype = torch.bfloat16 if has_bfloat16(parameter.device) else torch.float32
        parameter.data = parameter.data.to(dtype=dtype, memory_format=layout)
    return module
