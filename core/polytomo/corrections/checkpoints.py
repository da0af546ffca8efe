"""Checkpoints while corrections are fitted: the steps that are done, and the state of the one that is not."""

import json
from collections.abc import Callable

import numpy as np

from polytomo.corrections.step import Corrections
from polytomo.monitor import Monitor, State

_DONE, _RUNNING, _PLAIN = "done/", "running/", "plain"


def finished_steps(saved: State | None) -> Corrections:
    """Gives the steps that an earlier attempt had fitted."""
    if not saved or _PLAIN not in saved:
        return Corrections()
    return Corrections.from_state(json.loads(saved[_PLAIN].tobytes()), _under(_DONE, saved))


class StepMonitor(Monitor):
    """The monitor of the step that follows `found`. Its checkpoints hold those steps too."""

    def __init__(self, whole: Monitor, found: Corrections, saved: State | None = None) -> None:
        self._whole, self._found, self._saved = whole, found, saved

    def progress(self, fraction: float, stage: str) -> None:
        self._whole.progress(fraction, stage)

    def save(self, state: Callable[[], State]) -> None:
        def with_found() -> State:
            plain, arrays = self._found.state()
            return {
                _PLAIN: np.frombuffer(json.dumps(plain).encode(), np.uint8),
                **{_DONE + key: array for key, array in arrays.items()},
                **{_RUNNING + key: array for key, array in state().items()},
            }

        self._whole.save(with_found)

    def load(self) -> State | None:
        return _under(_RUNNING, self._saved or {}) or None


def _under(prefix: str, state: State) -> dict[str, np.ndarray]:
    return {key.removeprefix(prefix): array for key, array in state.items() if key.startswith(prefix)}
