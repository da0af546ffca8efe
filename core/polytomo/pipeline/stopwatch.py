"""Time by stage, from the stages that progress names."""

import time
from collections import defaultdict
from collections.abc import Callable

from polytomo.monitor import Monitor, State


class Stopwatch(Monitor):
    """A monitor that adds up the time spent in each stage, and passes everything on."""

    def __init__(self, inner: Monitor, stage: str) -> None:
        self._inner = inner
        self._stage = stage
        self._since = time.perf_counter()
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._furthest = 0.0

    def progress(self, fraction: float, stage: str) -> None:
        self._lap(stage)
        self._furthest = max(self._furthest, fraction)
        self._inner.progress(self._furthest, stage)

    def save(self, state: Callable[[], State]) -> None:
        self._inner.save(state)

    def load(self) -> State | None:
        return self._inner.load()

    def seconds(self) -> dict[str, float]:
        self._lap(self._stage)
        return dict(self._seconds)

    def _lap(self, stage: str) -> None:
        now = time.perf_counter()
        self._seconds[self._stage] += now - self._since
        self._stage = stage
        self._since = now
