"""What the service answers. The API and the client share these models; unknown fields are ignored."""

import re
from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

Item = TypeVar("Item")
State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
DatasetState = Literal["checking", "ready", "invalid"]
CalibrationState = Literal["fitting", "ready", "invalid"]
DestinationKind = Literal["dicom", "dicomweb", "webhook"]
MOST_JSON_BYTES = 1 << 20  # in a request
_LONGEST_NAME = 200


def name_of(path: str) -> str | None:
    """Returns the last part of a path or a URI, as a name that the service takes."""
    last = path.replace("\\", "/").rstrip("/").rpartition("/")[2].encode(errors="replace").decode()
    return re.sub(r"[\x00-\x1f\x7f]", " ", last)[:_LONGEST_NAME] or None


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="The `cursor` of the next page; null on the last")


class Upload(BaseModel):
    id: str
    size: int
    offset: int = Field(description="How many bytes have arrived")


class Dataset(BaseModel):
    id: str
    name: str | None = None
    state: DatasetState
    error: str | None = Field(description="Why it is invalid")
    owner: str
    uri: str | None
    size: int = Field(description="Bytes")
    created: datetime
    checksum: str | None
    bins: int | None = None
    views: int | None = None
    stacks: int | None = Field(None, description="Of a slab scan, which has no views and takes no job")
    volume: dict[str, Any] | None = Field(None, description="The scan's own grid")
    warnings: list[str] = []


class Calibration(BaseModel):
    id: str
    name: str | None
    state: CalibrationState
    error: str | None = Field(description="Why it is invalid")
    owner: str
    created: datetime
    dataset: str | None = Field(description="What it was fitted from; null if it was uploaded")
    progress: float = Field(1.0, description="Of its fit, from 0 to 1")
    waiting: str | None = Field(None, description="Why its fit waits")
    size: int | None = Field(description="Bytes")
    checksum: str | None = Field(description="SHA-256 of its file")
    summary: dict[str, Any] | None = Field(description="What it holds for, its residuals and its warnings")


class Delivery(BaseModel):
    name: str
    state: Literal["waiting", "queued", "running", "succeeded", "failed", "skipped"]
    attempts: int
    error: str | None = Field(description="Why the last attempt failed")
    next_attempt: datetime | None


class Task(BaseModel):
    name: str
    state: State
    worker: str | None
    attempts: int
    progress: float
    stage: str | None
    keep: tuple[int, int] | None = Field(description="The slices that it gives: the first, and one past the last")
    memory_mb: int
    device_memory_mb: int = Field(0, description="What it needs on the GPU")
    seconds: float = Field(description="Time on workers, over all attempts")


class JobSummary(BaseModel):
    id: str
    state: State
    progress: float = Field(description="From 0 to 1; it never falls")
    stage: str
    eta_seconds: float | None = Field(description="From this job's measured rate; null until there is one")
    error: str | None
    waiting: str | None = Field(description="Why its tasks wait")
    label: str | None
    method: str
    dataset: str
    dataset_name: str | None = None
    calibration: str | None = None
    backend: str | None = Field(None, description="The one asked for or, once it is prepared, the one chosen")
    owner: str
    priority: int
    created: datetime
    started: datetime | None
    finished: datetime | None
    run_seconds: float = Field(0.0, description="Time with a task on a worker, so without queueing and pauses")
    preview: bool = Field(description="Whether a coarse preview can be read")
    checksum: str | None = Field(description="SHA-256 of the result's list of files and their checksums")
    deliveries: list[Delivery] = []

    @property
    def ended(self) -> bool:
        return self.state not in ("queued", "running")

    @property
    def failure(self) -> str:
        """Why a job that has ended did not succeed."""
        return f"Job {self.id} failed: {self.error}" if self.error else f"Job {self.id} was cancelled."


class Job(JobSummary):
    options: dict[str, Any]
    tasks: list[Task]


class ResultFile(BaseModel):
    key: str
    size: int
    sha256: str


class ResultFiles(BaseModel):
    items: list[ResultFile]


class CurrentTask(BaseModel):
    job: str | None = Field(description="Null where the job is another owner's, and for a calibration's fit")
    name: str
    progress: float
    stage: str | None


class Worker(BaseModel):
    id: str
    host: str
    pid: int
    state: Literal["idle", "busy", "draining", "gone"]
    device: str
    device_name: str
    memory_mb: int
    device_memory_mb: int | None
    threads: int
    version: str
    backends: list[str] = Field([], description="Those that passed their self-check, fastest first")
    started: datetime
    last_heard: datetime | None = None
    task: CurrentTask | None


class Queue(BaseModel):
    jobs: int = Field(description="Jobs that have not started")
    tasks: int = Field(description="Tasks that wait for a worker")


class Workers(BaseModel):
    items: list[Worker]
    gone: list[Worker] = Field([], description="Workers that went silent in the last day")
    queue: Queue


class Destination(BaseModel):
    name: str
    kind: DestinationKind


class Destinations(BaseModel):
    items: list[Destination]


class Method(BaseModel):
    name: str
    summary: str
    params: dict[str, Any] = Field(description="A JSON Schema")


class Methods(BaseModel):
    items: list[Method]
