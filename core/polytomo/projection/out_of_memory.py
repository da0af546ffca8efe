"""Going on in smaller blocks when a card runs out of memory."""

from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def in_smaller_blocks(work: Callable[[int], T], most: int, first: int = 0) -> T:
    """`work(halvings)`, from `first` halvings of its blocks on, until it fits. It must change none of its inputs."""
    for halvings in range(first, most + 1):
        try:
            return work(halvings)
        except torch.OutOfMemoryError:
            pass
        torch.cuda.empty_cache()  # only now: the error's frames held the failed attempt's tensors
    raise MemoryError("the card ran out of memory even with the smallest blocks; use more segments")
