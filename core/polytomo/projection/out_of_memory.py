"""Recognising that a GPU ran out of memory, and retrying in smaller blocks."""

from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")

# Only torch's allocator has an error class for it. The driver, Triton, cuBLAS, cuDNN and cuFFT say it in words.
_MESSAGES = "out of memory", "_alloc_failed", "_allocation_failed"


def is_out_of_memory(error: BaseException) -> bool:
    """Says whether an error means that the host or the GPU ran out of memory."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(message in str(error).lower() for message in _MESSAGES)


def in_smaller_blocks(work: Callable[[int], T], most: int, first: int = 0) -> T:
    """Calls `work(halvings)` with its blocks halved `first` to `most` times, until it fits in the GPU's memory.

    `work` must change none of its inputs, since it may be run again.
    """
    for halvings in range(first, most + 1):
        try:
            return work(halvings)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
        torch.cuda.empty_cache()  # only now: the error's frames held the failed attempt's tensors
    raise MemoryError("the GPU ran out of memory even with the smallest blocks; use more segments")
