"""Work in several stages, with progress and a checkpoint before each small step."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import count
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from polytomo.monitor import Monitor

Item = TypeVar("Item")
_DONE = "steps_done"


class Steps:
    """Numbers the steps of some work, and skips those that an earlier attempt finished.

    Every attempt must ask for the same steps in the same order. A step keeps all that it hands on in `state`, and code
    outside the steps must leave `state` alone. For a single loop, `Iteration` is simpler.
    """

    def __init__(self, monitor: Monitor, device: torch.device) -> None:
        saved = dict(monitor.load() or {})
        self._monitor, self._numbers = monitor, count()
        self._done = int(saved.pop(_DONE, np.zeros(1)).item())
        self.state: dict[str, Tensor] = {
            name: torch.tensor(array).to(device) for name, array in saved.items() if self._done
        }

    def part(self, start: float, stop: float) -> Self:
        """Return the same steps and state, for a stage that takes the progress from `start` to `stop`."""
        part = copy(self)
        part._monitor = self._monitor.part(start, stop)
        return part

    def due(self, stage: str, fraction: float = 0) -> bool:
        """Begin the next step, and return whether it is still to be done."""
        number = next(self._numbers)
        if number > self._done:
            self._monitor.save(lambda: self._snapshot(number))
        if number >= self._done:
            self._monitor.progress(fraction, stage)
        return number >= self._done

    def each(self, items: Sequence[Item], stage: str) -> Iterator[Item]:
        """Yield the items that are still to be done, each as one step."""
        return (item for index, item in enumerate(items) if self.due(stage, index / len(items)))

    def _snapshot(self, done: int) -> dict[str, np.ndarray]:
        return {_DONE: np.array([done]), **{name: value.cpu().numpy() for name, value in self.state.items()}}
