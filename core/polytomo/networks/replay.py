"""Replaying a GPU's work. A small network's step is many short kernels, which take longer to launch than to run."""

from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor

REHEARSALS = 2  # plain calls before a recording: they let the libraries plan, and the optimisers make their state


class Replayed:
    """Calls a function of tensors on a GPU, and records a CUDA graph of it for each set of their shapes.

    The function must launch the same kernels in every call, and never wait for the GPU.
    """

    def __init__(self, function: Callable[..., Tensor], device: torch.device) -> None:
        self._function = function
        self._stream = torch.cuda.Stream(device)
        self._pool = torch.cuda.graph_pool_handle()
        self._calls: Counter[tuple[torch.Size, ...]] = Counter()
        self._recordings: dict[tuple[torch.Size, ...], tuple[torch.cuda.CUDAGraph, list[Tensor], Tensor]] = {}

    def __call__(self, *inputs: Tensor) -> Tensor:
        shapes = tuple(x.shape for x in inputs)
        self._calls[shapes] += 1
        if self._calls[shapes] <= REHEARSALS:
            return self._rehearse(inputs)
        if shapes not in self._recordings:
            graph = torch.cuda.CUDAGraph()
            slots = [x.clone() for x in inputs]
            with torch.cuda.device(self._stream.device), torch.cuda.graph(graph, self._pool, self._stream):
                self._recordings[shapes] = graph, slots, self._function(*slots)
        graph, slots, result = self._recordings[shapes]
        for slot, x in zip(slots, inputs, strict=True):
            slot.copy_(x)
        graph.replay()
        return result.clone()

    def _rehearse(self, inputs: tuple[Tensor, ...]) -> Tensor:
        """Call the function on the stream that will record it."""
        torch.cuda.synchronize(self._stream.device)
        with torch.cuda.stream(self._stream):
            result = self._function(*inputs)
        torch.cuda.synchronize(self._stream.device)
        return result
