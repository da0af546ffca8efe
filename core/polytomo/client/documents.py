"""What the service answers. The API and the client share these models; unknown fields are ignored."""

from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

Item = TypeVar("Item")
State = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="The `cursor` of the next page; null on the last")


class Upload(BaseModel):
    id: str
    size: int
    offset: int = Field(description="How many bytes have arrived")


class Dataset(BaseModel):
    id: str
    state: Literal["checking", "ready", "invalid"]
    error: str | None = Field(description="Why it is invalid")
    owner: str
    uri: str | None
    size: int = Field(description="Bytes")
    created: datetime
    checksum: str | None
    bins: int | None = None
    views: int | None = None
    volume: dict[str, Any] | None = Field(None, description="The scan's own grid")
    warnings: list[str] = []


class Task(BaseModel):
    name: str
    state: State
    worker: str | None
    attempts: int
    progress: float
    stage: str | None
    keep: tuple[int, int] | None = Field(description="The slices that it gives: the first, and one past the last")
    memory_mb: int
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
    owner: str
    priority: int
    created: datetime
    started: datetime | None
    finished: datetime | None
    preview: bool = Field(description="Whether a coarse preview can be read")
    checksum: str | None = Field(description="SHA-256 of the result's list of files and their checksums")

    @property
    def ended(self) -> bool:
        return self.state not in ("queued", "running")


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
    job: str | None = Field(description="Null where the job is another owner's")
    name: str
    progress: float
    stage: str | None


class Worker(BaseModel):
    id: str
    host: str
    pid: int
    state: Literal["idle", "busy", "draining"]
    device: str
    device_name: str
    memory_mb: int
    device_memory_mb: int | None
    threads: int
    version: str
    started: datetime
    task: CurrentTask | None


class Queue(BaseModel):
    jobs: int = Field(description="Jobs that have not started")
    tasks: int = Field(description="Tasks that wait for a worker")


class Workers(BaseModel):
    items: list[Worker]
    queue: Queue


class Method(BaseModel):
    name: str
    summary: str
    params: dict[str, Any] = Field(description="A JSON Schema")


class Methods(BaseModel):
    items: list[Method]
