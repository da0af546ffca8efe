"""What a worker's two processes tell each other, beside attempts, reports and outcomes."""

from dataclasses import dataclass
from enum import Enum
from pathlib import Path


@dataclass(frozen=True)
class Setup:
    store_url: str
    data: Path
    device: str | None
    checkpoint_seconds: float


@dataclass(frozen=True)
class Ready:
    version: str
    device: str
    device_name: str
    device_memory_mb: int | None
    threads: int
    backends: tuple[str, ...]
    methods: tuple[str, ...]
    bfloat16: bool


class Halt(Enum):
    NOW = "now"
    AT_CHECKPOINT = "at the next checkpoint"
