"""Checkpoints and progress for a method's work, which the algorithms themselves know nothing of."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from itertools import count
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from polytomo.monitor import Monitor

Item = TypeVar("Item")
Work = Iterable[Callable[[], object]]  # an algorithm's steps, in their order
_DONE = "finished_steps"


class Steps:
    """Numbers the steps of some work, offers a checkpoint before each, and skips those that an earlier attempt did.

    Every attempt must ask for the same steps in the same order. A step keeps all that it hands on in `state`, and code
    outside the steps must leave `state` alone. For a single loop, `Iteration` is simpler.
    """

    def __init__(self, monitor: Monitor, device: torch.device) -> None:
        saved = dict(monitor.load() or {})
        self._monitor = monitor
        self._numbers = count()
        self.done = int(saved.pop(_DONE, np.zeros(1)).item())
        self.state: dict[str, Tensor] = {
            name: torch.tensor(array).to(device) for name, array in saved.items() if self.done
        }

    def named(self, kind: type[Item]) -> Item:
        """Return an object of this class whose attributes are the entries of `state`."""
        named = kind()
        named.__dict__ = self.state
        return named

    def part(self, start: float, stop: float) -> Self:
        """Return the same steps and state, for a stage that takes the progress from `start` to `stop`."""
        part = copy(self)
        part._monitor = self._monitor.part(start, stop)
        return part

    def due(self, stage: str, fraction: float = 0) -> bool:
        """Begin the next step, and return whether it is still to be done."""
        number = next(self._numbers)
        if number > self.done:
            self._offer_checkpoint(number)
        if number >= self.done:
            self._monitor.progress(fraction, stage)
        return number >= self.done

    def each(self, items: Sequence[Item], stage: str) -> Iterator[Item]:
        """Yield the items that are still to be done, each as one step."""
        return (item for index, item in enumerate(items) if self.due(stage, index / len(items)))

    def run(self, work: Work, stage: str) -> None:
        """Call each of these functions as one step. All are listed first, so the list cannot depend on `state`."""
        waiting = deque(work)
        total = len(waiting)
        for index in range(total):
            step = waiting.popleft()  # which frees what only the finished steps held
            if self.due(stage, index / total):
                step()

    def _offer_checkpoint(self, done: int) -> None:
        def arrays() -> dict[str, np.ndarray]:
            return {_DONE: np.array([done])} | {name: value.cpu().numpy() for name, value in self.state.items()}

        self._monitor.save(arrays)
