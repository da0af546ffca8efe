"""A device that is as strict as a GPU about where tensors lie, and that lists what crosses to and from it."""

from typing import NamedTuple

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from polytomo.projection.cpu.pair import CpuPair
from polytomo.projection.registry import AstraBackend

GPU = torch.device("meta")


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


class Transfer(NamedTuple):
    up: bool
    shape: tuple
    dtype: torch.dtype


class FakeGpu(TorchFunctionMode):
    """Within it, tensors on the device "meta" hold real values, and mix with the host's no better than CUDA's do."""

    def __init__(self):
        super().__init__()
        self.transfers = []

    def _note(self, up, values):
        self.transfers.append(Transfer(up, tuple(values.shape), values.dtype))

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(map(on_gpu, tensors))
        if name == "__get__" and function.__self__.__name__ in ("device", "is_cpu"):
            return (GPU if function.__self__.__name__ == "device" else False) if there else function(*args)
        if name in ("to", "cpu"):
            return self._moved(args[0], *(("cpu",) if name == "cpu" else args[1:]), **kwargs)
        if name in ("numpy", "__array__") and there:
            raise TypeError("a tensor on the GPU was read as an array")
        if name in ("copy_", "__setitem__") and torch.is_tensor(args[-1]) and on_gpu(args[0]) != on_gpu(args[-1]):
            self._note(on_gpu(args[0]), args[-1])
        if name in ("tolist", "item") and there:
            self._note(False, args[0])
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]) == GPU, "cpu"
        elif name in ("copy_", "__set__", "_parse_to", "_has_compatible_shallow_copy_type"):
            return function(*args, **kwargs)
        elif there:
            self._check(name, args, tensors)
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} got the host's generator for a tensor on the GPU")
        result = function(*args, **kwargs)
        if there and name in ("as_tensor", "asarray", "tensor", "new_tensor") and not on_gpu(result):
            self._note(True, result := result.clone())
        return self._marked(result) if there else result

    def _check(self, name, args, tensors):
        """Indices and single numbers may lie on the host, and so may what is assigned to a plain slice."""
        if name in ("__getitem__", "__setitem__") and on_gpu(args[0]):
            indexed = any(isinstance(leaf, torch.Tensor | np.ndarray) for leaf in tree_leaves(args[1]))
            tensors = [value for value in args[2:] if indexed and isinstance(value, torch.Tensor)]
        if any(tensor.ndim and not on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(f"{name} got tensors from both the host and the GPU")

    def _moved(self, tensor, *args, **kwargs):
        if args and isinstance(args[0], torch.Tensor):
            args = GPU if on_gpu(args[0]) else "cpu", args[0].dtype
        copy = kwargs.pop("copy", False)
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        there = on_gpu(tensor) if device is None else device == GPU
        if there != on_gpu(tensor):
            self._note(there, tensor)
        moved = tensor.to(dtype=dtype, memory_format=layout, copy=copy or there != on_gpu(tensor))
        return self._marked(moved) if there else moved

    def _marked(self, result):
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                leaf.untyped_storage().on_gpu = True
        return result


class FakeGpuBackend(AstraBackend):
    """The CPU's projector, as if it ran on the fake GPU, with ASTRA's FBP in plain torch."""

    def why_unusable(self, device):
        return None

    def pair(self, geometry, grid, device):
        return _InPlace(geometry, grid)


class _InPlace(CpuPair):
    def forward(self, volume):
        return self._unseen(super().forward, volume)

    def adjoint(self, sinogram):
        return self._unseen(super().adjoint, sinogram)

    def _unseen(self, apply, given):
        with torch._C.DisableTorchFunction():
            result = apply(given)
        result.untyped_storage().on_gpu = on_gpu(given)
        return result
