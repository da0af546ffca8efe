"""What a worker's two processes tell each other, beside attempts, reports and outcomes."""

from dataclasses import dataclass
from enum import Enum


@dataclass(frozen=True)
class Setup:
    store_url: str
    device: str | None
    checkpoint_seconds: float


@dataclass(frozen=True)
class Ready:
    version: str
    device: str
    device_name: str
    device_memory_mb: int | None
    threads: int


class Halt(Enum):
    NOW = "now"
    AT_CHECKPOINT = "at the next checkpoint"
