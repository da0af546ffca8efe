"""The pipeline's monitor inside the computing process: progress goes up the pipe, checkpoints into the store."""

import io
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from polytomo import __version__
from polytomo.monitor import Monitor, State
from polytomo.result.exports.zips import zipped
from polytomo_workers.ledger.attempts import Attempt, Report
from polytomo_workers.logs import note, warn
from polytomo_workers.storage.base import Damaged, Storage
from polytomo_workers.storage.sealed import open_sealed, put_sealed
from polytomo_workers.worker.messages import Halt

_REPORT_SECONDS = 0.1
_WORK_PER_SAVE = 20  # Checkpoints take a twentieth of the time at most,
_MOST_UNSAVED_SECONDS = 90  # unless a lost worker would then cost over two minutes.
_CHECKPOINT = f"checkpoint-{__version__}.npz"  # No version resumes from the state of another.
_BLOCK_VALUES = 1 << 20


class Halted(BaseException):
    """The task must stop. Not an Exception, so that no step takes it for a fault of its own."""


class AttemptMonitor(Monitor):
    def __init__(self, attempt: Attempt, storage: Storage, seconds: float, send: Callable[[Report], None]) -> None:
        self.halt: Halt | None = None
        self._attempt, self._storage, self._seconds, self._send = attempt, storage, seconds, send
        self._lock = threading.Lock()
        self._fraction, self._stage = 0.0, ""
        self._report_due, self._save_due = 0.0, time.monotonic() + seconds

    def progress(self, fraction: float, stage: str) -> None:
        if self.halt is Halt.NOW:
            raise Halted
        due = stage != self._stage or time.monotonic() >= self._report_due
        self._fraction, self._stage = min(1.0, max(self._fraction, float(fraction))), stage
        if due:
            self._report(saved=False)

    def save(self, state: Callable[[], State]) -> None:
        """Saves a checkpoint if one is due or the worker drains. Saves grow rarer where they are slow."""
        started, halt = time.monotonic(), self.halt
        if halt is Halt.AT_CHECKPOINT or (halt is None and started >= self._save_due):
            arrays = state()
            packed = zipped((f"{name}.npy", _npy_blocks(array)) for name, array in arrays.items())
            size = sum(array.nbytes for array in arrays.values())
            put_sealed(self._storage, f"{self._attempt.prefix}/{_CHECKPOINT}", packed, size)
            self._report(saved=True)
            earned = min(_WORK_PER_SAVE * (time.monotonic() - started), _MOST_UNSAVED_SECONDS)
            self._save_due = time.monotonic() + max(self._seconds, earned)
        if halt:
            raise Halted

    def load(self) -> State | None:
        """Returns the last checkpoint. A lost or damaged one costs time, and nothing else."""
        if self._attempt.checkpoint is None:
            return None
        try:
            with open_sealed(self._storage, f"{self._attempt.checkpoint}/{_CHECKPOINT}") as file:
                state = dict(np.load(file, allow_pickle=False))
        except Damaged as error:
            warn("checkpoint unusable", error, **self._attempt.ids)
            return None
        note("resumed from a checkpoint", **self._attempt.ids)
        return state

    def _report(self, saved: bool) -> None:
        with self._lock:
            self._send(Report(self._fraction, self._stage or None, saved))
            self._report_due = time.monotonic() + _REPORT_SECONDS


def _npy_blocks(array: np.ndarray) -> Iterator[bytes]:
    """Yields an array as a .npy file, in blocks, since a whole copy would break the task's bound on memory."""
    header = io.BytesIO()
    described = {"descr": np.lib.format.dtype_to_descr(array.dtype), "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, described)
    yield header.getvalue()
    for block in np.nditer(array, ["external_loop", "buffered", "zerosize_ok"], order="C", buffersize=_BLOCK_VALUES):
        yield np.asarray(block).tobytes()
