"""What a worker is handed when it claims a task, and the ways in which its attempt can end."""

from dataclasses import dataclass
from typing import Any

PREPARE, STITCH, CALIBRATE = "prepare", "stitch", "calibrate"
CPU = "cpu"  # The name of both the device and its back end
BEYOND_ANY_HOST_MB = 1 << 26  # A job that needs more than these 64 TB is refused, since it would wait for ever.


def attempt_prefix(job: str, task: str, attempt: int) -> str:
    """Returns where an attempt writes. Each has a place of its own, so that a worker that wakes late harms nothing."""
    return f"jobs/{job}/{task}.{attempt}"


@dataclass(frozen=True)
class Source:
    """A checked scan: uploaded to `location` in the store, or left at `uri`."""

    location: str | None
    uri: str | None
    stamp: str | None
    checksum: str


@dataclass(frozen=True)
class StoredCalibration:
    """A checked calibration file in the store."""

    location: str
    checksum: str


@dataclass(frozen=True)
class Peer:
    """A live worker, as the planner sees it. `device_memory_mb` is None where it would compute on the CPU."""

    memory_mb: int
    device_memory_mb: int | None
    bfloat16: bool = False


@dataclass(frozen=True)
class Attempt:
    job: str
    task: str
    number: int
    position: int
    options: dict[str, Any]
    source: Source
    calibration: StoredCalibration | None
    backend: str
    finished: dict[str, str]
    """Where the output of each finished task lies, in the plan's order."""
    checkpoint: str | None
    """Where the last attempt that saved a checkpoint wrote."""
    peers: tuple[Peer, ...]
    """The workers that could share in the job, this one first."""
    queued_seconds: float
    run_seconds: float

    @property
    def prefix(self) -> str:
        return attempt_prefix(self.job, self.task, self.number)

    @property
    def ids(self) -> dict[str, Any]:
        """The fields that name this attempt in a line of the log."""
        return {"job": self.job, "task": self.task, "attempt": self.number}


@dataclass(frozen=True)
class Report:
    """How far an attempt is. `saved` says that it wrote a checkpoint since the ledger last heard."""

    progress: float = 0.0
    stage: str | None = None
    saved: bool = False


@dataclass(frozen=True)
class Needs:
    """A task's peak memory: `memory_mb` when it runs on the CPU, and the other two when it runs on a GPU."""

    memory_mb: int = 0
    host_memory_mb: int = 0
    device_memory_mb: int = 0


@dataclass(frozen=True)
class Piece:
    name: str
    keep: tuple[int, int]
    needs: Needs
    cost: float


@dataclass(frozen=True)
class Planned:
    """The job is prepared, and these are its tasks."""

    pieces: tuple[Piece, ...]
    stitch_memory_mb: int
    preview: str | None


@dataclass(frozen=True)
class Solved:
    """A piece is whole and flushed."""


@dataclass(frozen=True)
class Published:
    result: str
    checksum: str


@dataclass(frozen=True)
class Calibrated:
    """A calibration is fitted and stored."""

    location: str
    size: int
    checksum: str
    summary: dict[str, Any]


@dataclass(frozen=True)
class HandedBack:
    """The attempt ended through no fault of the task: a drain, an outage, or a worker with less than it `needs`."""

    needs: Needs | None = None


@dataclass(frozen=True)
class InputsDamaged:
    """The stored output of these earlier tasks is lost or changed, so they must run again."""

    tasks: tuple[str, ...]


@dataclass(frozen=True)
class Died:
    """The attempt crashed, and another may do better."""

    cause: str


@dataclass(frozen=True)
class Failed:
    """No attempt can do better until someone acts. With `start_over`, a retry keeps none of the finished tasks."""

    cause: str
    start_over: bool = False


Outcome = Planned | Solved | Published | Calibrated | HandedBack | InputsDamaged | Died | Failed
