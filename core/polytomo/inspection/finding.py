"""What a check of the inspection finds."""

from dataclasses import dataclass
from typing import Literal

# What a fault of the data would also set off, further on in a job.
Symptom = Literal["truncation", "starvation", "misfit"]


@dataclass(frozen=True)
class Finding:
    message: str  # It names the cause and the remedy.
    explains: tuple[Symptom, ...] = ()
