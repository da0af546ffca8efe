"""Checkpoints for work of several stages, so that a later attempt skips those that are done."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from polytomo.monitor import Monitor, State

T = TypeVar("T")
_DONE, _RUNNING = "done", "running"


class Stages:
    """Runs stages in order. A checkpoint holds the outcomes of the finished ones, and the running one's own state."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._saved = monitor, dict(monitor.load() or {})
        self._finished: dict[str, Callable[[], State]] = {}

    def monitor(self, name: str, start: float, stop: float) -> Monitor:
        """Return the monitor of a stage that takes the work from `start` to `stop`, with checkpoints of its own."""
        prefix = f"{_RUNNING}.{name}."
        return _Stage(self._monitor.part(start, stop), self._take(prefix), lambda own: self._state(prefix, own))

    def run(
        self,
        name: str,
        span: tuple[float, float],
        work: Callable[[Monitor], T],
        pack: Callable[[T], State],
        unpack: Callable[[State], T],
    ) -> T:
        """Return what `work` gives, or what it gave in an earlier attempt, and offer a checkpoint after it."""
        prefix = f"{_DONE}.{name}."
        saved = self._take(prefix)
        outcome = unpack(saved) if saved else work(self.monitor(name, *span))
        self._finished[prefix] = lambda: pack(outcome)
        if not saved:  # or the checkpoint of a later stage would be replaced by this earlier one
            self._monitor.save(lambda: self._state("", {}))
        return outcome

    def _take(self, prefix: str) -> dict[str, np.ndarray]:
        return {key.removeprefix(prefix): self._saved.pop(key) for key in list(self._saved) if key.startswith(prefix)}

    def _state(self, prefix: str, own: State) -> State:
        parts = {**{done: pack() for done, pack in self._finished.items()}, prefix: own}
        return {start + key: array for start, part in parts.items() for key, array in part.items()}


class _Stage(Monitor):
    def __init__(self, whole: Monitor, saved: State, merge: Callable[[State], State]) -> None:
        self._whole, self._saved, self._merge = whole, saved, merge

    def progress(self, fraction: float, stage: str) -> None:
        self._whole.progress(fraction, stage)

    def save(self, state: Callable[[], State]) -> None:
        self._whole.save(lambda: self._merge(state()))

    def load(self) -> State | None:
        """Hand over the saved state, and let go of it: it may be as large as the solver's own."""
        saved, self._saved = self._saved, {}
        return saved or None
