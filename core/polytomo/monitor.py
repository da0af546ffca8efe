"""How long work talks to whoever runs it: progress, cancelling and checkpoints."""

from collections.abc import Callable, Mapping

import numpy as np

State = Mapping[str, np.ndarray]


class Monitor:
    """The receiver of progress and checkpoints. This one ignores both; a runner overrides what it needs."""

    def progress(self, fraction: float, stage: str) -> None:
        """Report the share of the work that is done, every few seconds. A monitor may raise to stop the work."""

    def save(self, state: Callable[[], State]) -> None:
        """Offer a checkpoint. Call `state` only if one is due, and be done with its arrays before returning."""

    def load(self) -> State | None:
        """Return the last checkpoint that an earlier attempt at this same work saved."""
        return None

    def part(self, start: float, stop: float) -> "Monitor":
        """Return a monitor for a step that takes this work from `start` to `stop`."""
        return _Part(self, start, stop)


class _Part(Monitor):
    def __init__(self, whole: Monitor, start: float, stop: float) -> None:
        self._whole, self._start, self._stop = whole, start, stop

    def progress(self, fraction: float, stage: str) -> None:
        self._whole.progress(self._start + fraction * (self._stop - self._start), stage)

    def save(self, state: Callable[[], State]) -> None:
        self._whole.save(state)

    def load(self) -> State | None:
        return self._whole.load()


class Callback(Monitor):
    """A monitor that hands progress to a function of the fraction and the stage."""

    def __init__(self, show: Callable[[float, str], None]) -> None:
        self._show = show

    def progress(self, fraction: float, stage: str) -> None:
        self._show(fraction, stage)


SILENT = Monitor()
