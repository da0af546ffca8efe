"""A loop that reports its progress, and that a later attempt takes up where this one stopped."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from polytomo.monitor import Monitor


class Iteration:
    """`state` holds all that one iteration hands to the next. `start` makes it, unless a checkpoint does."""

    def __init__(self, monitor: Monitor, device: torch.device, start: Callable[[], Mapping[str, Tensor]]) -> None:
        self._monitor, saved = monitor, dict(monitor.load() or {})
        self.done = int(saved.pop("done", np.zeros(1)).item())
        self.state = {name: torch.tensor(array).to(device) for name, array in saved.items()} or dict(start())

    def until(self, count: int, stage: str) -> Iterator[int]:
        while self.done < count:
            self._monitor.progress(self.done / count, stage)
            yield self.done
            self.done += 1
            self._monitor.save(self._snapshot)

    def _snapshot(self) -> dict[str, np.ndarray]:
        return {"done": np.array([self.done]), **{name: value.cpu().numpy() for name, value in self.state.items()}}


def ticks(monitor: Monitor, done: int, count: int, stage: str) -> Callable[[float], None]:
    """Reports how far one of `count` like steps is."""
    return lambda share: monitor.progress((done + share) / count, stage)
