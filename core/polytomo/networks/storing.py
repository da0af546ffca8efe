"""Networks to and from their weights files."""

import json
from collections.abc import Callable, Mapping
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
    """Return the network in float32 and in the size that the weights state, ready for inference."""
    try:
        module = build(**weights.size)
        module.load_state_dict(safetensors.torch.load_file(weights.path))
    except (RuntimeError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"the weights {weights.path} do not fit their network: {str(error)[:200]}") from None
    return module.eval().requires_grad_(False).to(device)
