"""What a worker is handed when it claims a task, and the ways in which its attempt can end."""

from dataclasses import dataclass
from typing import Any

PREPARE, STITCH = "prepare", "stitch"


def attempt_prefix(job: str, task: str, attempt: int) -> str:
    """Each attempt writes to a place of its own, so that a worker that wakes late harms nothing."""
    return f"jobs/{job}/{task}.{attempt}"


@dataclass(frozen=True)
class Source:
    """A checked scan: uploaded to `location` in the store, or left at `uri`."""

    location: str | None
    uri: str | None
    stamp: str | None
    checksum: str


@dataclass(frozen=True)
class Peer:
    """A live worker, as the planner sees it."""

    memory_mb: int
    device_memory_mb: int | None


@dataclass(frozen=True)
class Attempt:
    job: str
    task: str
    number: int
    position: int
    options: dict[str, Any]
    source: Source
    finished: dict[str, str]
    """Where the output of each finished task lies, in the plan's order."""
    checkpoint: str | None
    """Where the last attempt that saved a checkpoint wrote."""
    peers: tuple[Peer, ...]
    queued_seconds: float
    running_seconds: float

    @property
    def prefix(self) -> str:
        return attempt_prefix(self.job, self.task, self.number)

    @property
    def ids(self) -> dict[str, Any]:
        """For a line of the log."""
        return {"job": self.job, "task": self.task, "attempt": self.number}


@dataclass(frozen=True)
class Report:
    """How far an attempt is. `saved` says that it wrote a checkpoint since the ledger last heard."""

    progress: float = 0.0
    stage: str | None = None
    saved: bool = False


@dataclass(frozen=True)
class Piece:
    name: str
    keep: tuple[int, int]
    memory_mb: int
    cost: float


@dataclass(frozen=True)
class Planned:
    pieces: tuple[Piece, ...]
    stitch_memory_mb: int
    device_memory_mb: int
    preview: str | None


@dataclass(frozen=True)
class Solved:
    """A piece is whole and flushed."""


@dataclass(frozen=True)
class Published:
    result: str
    checksum: str


@dataclass(frozen=True)
class HandedBack:
    """Through no fault of the task: a drain, an outage, or a worker with less than `needs_mb`."""

    needs_mb: int | None = None


@dataclass(frozen=True)
class Died:
    """Another attempt may do better."""

    cause: str


@dataclass(frozen=True)
class Failed:
    """No attempt can do better until someone acts. A retry computes the tasks in `redo` again."""

    cause: str
    redo: tuple[str, ...] = ()


Outcome = Planned | Solved | Published | HandedBack | Died | Failed
