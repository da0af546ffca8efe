"""A device that is as strict as a card about where tensors lie."""

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CARD = torch.device("meta")


def on_card(tensor):
    return getattr(tensor.untyped_storage(), "on_card", False)


class FakeCard(TorchFunctionMode):
    """Within it, tensors on the device "meta" hold real values, and mix with the host's no better than CUDA's do."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(map(on_card, tensors))
        if name == "__get__" and function.__self__.__name__ in ("device", "is_cpu"):
            return (CARD if function.__self__.__name__ == "device" else False) if there else function(*args)
        if name in ("to", "cpu"):
            return self._moved(args[0], *(("cpu",) if name == "cpu" else args[1:]), **kwargs)
        if name in ("numpy", "__array__") and there:
            raise TypeError("a tensor on the card was read as an array")
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]) == CARD, "cpu"
        elif name in ("copy_", "__set__", "_parse_to", "_has_compatible_shallow_copy_type"):
            return function(*args, **kwargs)
        elif there:
            self._check(name, args, tensors)
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} got the host's generator for a tensor on the card")
        result = function(*args, **kwargs)
        if there and name in ("as_tensor", "asarray"):
            result = result if on_card(result) else result.clone()
        return self._marked(result) if there else result

    def _check(self, name, args, tensors):
        """Indices and single numbers may lie on the host, and so may what is assigned to a plain slice."""
        if name in ("__getitem__", "__setitem__") and on_card(args[0]):
            indexed = any(isinstance(leaf, torch.Tensor | np.ndarray) for leaf in tree_leaves(args[1]))
            tensors = [value for value in args[2:] if indexed and isinstance(value, torch.Tensor)]
        if any(tensor.ndim and not on_card(tensor) for tensor in tensors):
            raise RuntimeError(f"{name} got tensors from both the host and the card")

    def _moved(self, tensor, *args, **kwargs):
        if args and isinstance(args[0], torch.Tensor):
            args = CARD if on_card(args[0]) else "cpu", args[0].dtype
        copy = kwargs.pop("copy", False)
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        there = on_card(tensor) if device is None else device == CARD
        moved = tensor.to(dtype=dtype, memory_format=layout, copy=copy or there != on_card(tensor))
        return self._marked(moved) if there else moved

    def _marked(self, result):
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                leaf.untyped_storage().on_card = True
        return result
