"""The one mechanism of checkpoints, by which a later attempt takes work up where an earlier one stopped.

The algorithms know nothing of it. It loads torch only for work that is on a device.
"""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from itertools import count
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from polytomo.monitor import Monitor, State

if TYPE_CHECKING:
    import torch

Item = TypeVar("Item")
Work = Iterable[Callable[[], object]]  # an algorithm's steps, in their order
_DONE = "finished_steps"
_PLAIN = "json"


class Steps:
    """Numbers the steps of some work, offers a checkpoint before each, and skips those that an earlier attempt did.

    Every attempt must ask for the same steps in the same order. A step keeps all that it hands on in `state`, and code
    outside the steps must leave `state` alone. The state holds tensors on `device`, or arrays if there is none.
    A stage is a step that returns its outcome instead, and that may have checkpoints of its own.
    """

    def __init__(self, monitor: Monitor, device: "torch.device | None" = None) -> None:
        self._monitor = monitor
        self._saved = dict(monitor.load() or {})
        self._numbers = count()
        self._outcomes: dict[str, Callable[[], State]] = {}
        self.done = int(self._saved.pop(_DONE, np.zeros(1)).item())
        self.state: dict[str, Any] = {name: _restored(array, device) for name, array in self._take("state.").items()}

    def named(self, kind: type[Item]) -> Item:
        """Return an object of this class whose attributes are the entries of `state`."""
        named = kind()
        named.__dict__ = self.state
        return named

    def part(self, start: float, stop: float) -> Self:
        """Return the same steps and state, for some of them that take the progress from `start` to `stop`."""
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

    def stage(
        self,
        name: str,
        span: tuple[float, float],
        work: Callable[[Monitor], Item],
        pack: Callable[[Item], State],
        unpack: Callable[[State], Item],
    ) -> Item:
        """Return what `work` gives, or what it gave in an earlier attempt, and offer a checkpoint after it."""
        prefix = f"done.{name}."
        saved = self._take(prefix)
        outcome = unpack(saved) if saved else work(self.monitor(name, *span))
        self._outcomes[prefix] = lambda: pack(outcome)
        if not saved:  # or the checkpoint of a later stage would be replaced by this earlier one
            self._offer_checkpoint(self.done)
        return outcome

    def monitor(self, name: str, start: float, stop: float) -> Monitor:
        """Return the monitor of a stage that takes the progress from `start` to `stop`. Its checkpoints join these."""
        prefix = f"running.{name}."

        def joined(own: State) -> State:
            return self._arrays(self.done) | prefixed(prefix, own)

        return _StageMonitor(self._monitor.part(start, stop), self._take(prefix), joined)

    def _offer_checkpoint(self, done: int) -> None:
        self._monitor.save(lambda: self._arrays(done))

    def _arrays(self, done: int) -> dict[str, np.ndarray]:
        arrays = {_DONE: np.array([done])}
        for name, value in self.state.items():
            arrays[f"state.{name}"] = value if isinstance(value, np.ndarray) else value.cpu().numpy()
        for prefix, outcome in self._outcomes.items():
            arrays |= prefixed(prefix, outcome())
        return arrays

    def _take(self, prefix: str) -> dict[str, np.ndarray]:
        """Hand over saved arrays, and let go of them: they may be as large as the solver's own."""
        return {key: self._saved.pop(prefix + key) for key in under(prefix, self._saved)}


class _StageMonitor(Monitor):
    def __init__(self, whole: Monitor, saved: State, joined: Callable[[State], State]) -> None:
        self._whole = whole
        self._saved = saved
        self._joined = joined

    def progress(self, fraction: float, stage: str) -> None:
        self._whole.progress(fraction, stage)

    def save(self, state: Callable[[], State]) -> None:
        self._whole.save(lambda: self._joined(state()))

    def load(self) -> State | None:
        saved = self._saved
        self._saved = {}
        return saved or None


def pack(plain: Any, arrays: Mapping[str, np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """Return `arrays` together with a value that JSON can hold."""
    return {**(arrays or {}), _PLAIN: np.frombuffer(json.dumps(plain).encode(), np.uint8)}


def unpack(packed: State) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the two arguments that `pack` was given."""
    return json.loads(packed[_PLAIN].tobytes()), {name: array for name, array in packed.items() if name != _PLAIN}


def prefixed(prefix: str, arrays: State) -> dict[str, np.ndarray]:
    """Return the arrays with `prefix` before their names."""
    return {prefix + name: array for name, array in arrays.items()}


def under(prefix: str, arrays: State) -> dict[str, np.ndarray]:
    """Return the arrays that `prefixed` was given."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _restored(array: np.ndarray, device: "torch.device | None") -> Any:
    if device is None:
        return np.array(array)
    import torch

    return torch.tensor(array).to(device)
