"""A loop that reports its progress, and that a later attempt takes up where this one stopped."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from polytomo.methods.steps import Steps
from polytomo.monitor import Monitor


class Iteration(Steps):
    """`state` holds all that one iteration hands to the next. `start` makes it, unless a checkpoint does."""

    def __init__(self, monitor: Monitor, device: torch.device, start: Callable[[], Mapping[str, Tensor]]) -> None:
        super().__init__(monitor, device)
        if not self.done:
            self.state.update(start())

    def until(self, count: int, stage: str) -> Iterator[int]:
        """Yield the numbers of the iterations that are still to be done, and offer a checkpoint after each."""
        while self.done < count:
            self._monitor.progress(self.done / count, stage)
            yield self.done
            self.done += 1
            self._offer_checkpoint(self.done)


def ticks(monitor: Monitor, done: int, count: int, stage: str) -> Callable[[float], None]:
    """Return a function that reports how far one of `count` like steps is."""
    return lambda share: monitor.progress((done + share) / count, stage)
