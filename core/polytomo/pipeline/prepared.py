"""All that `prepare` decided, as the bytes that every task of a job is handed."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy

from polytomo.corrections import Corrections
from polytomo.errors import InputError
from polytomo.noise.model import NoiseModel
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Plan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Prepared:
    options: JobOptions  # its `params` hold every value that is used
    plan: Plan
    pins: dict[str, str]  # what all tasks must have in common for their pieces to match
    corrections: Corrections
    noise_model: NoiseModel
    shared: dict[str, np.ndarray]
    warnings: list[str]
    scan_checksum: str
    seconds: dict[str, float]
    peak_memory_mb: float
    calibration: "Calibration | None" = None

    def to_bytes(self) -> bytes:
        corrections, arrays = self.corrections.state()
        plain = {name: getattr(self, name) for name in _PLAIN} | {"version": FORMAT_VERSION, "corrections": corrections}
        plain |= {name: getattr(self, name).to_json() for name in ("options", "plan", "noise_model")}
        tensors = {f"corrections/{name}": array for name, array in arrays.items()}
        tensors |= {f"shared/{name}": array for name, array in self.shared.items()}
        if self.calibration is not None:
            tensors["calibration"] = np.frombuffer(self.calibration.to_bytes(), np.uint8)
        tensors["json"] = np.frombuffer(json.dumps(plain).encode(), np.uint8)
        return safetensors.numpy.save({name: np.array(array, order="C") for name, array in tensors.items()})

    @classmethod
    def from_bytes(cls, content: bytes) -> "Prepared":
        tensors = safetensors.numpy.load(bytes(content))
        plain: dict[str, Any] = json.loads(tensors["json"].tobytes())
        if plain["version"] > FORMAT_VERSION:
            raise InputError("the job was prepared by a later version of Polytomo: upgrade this worker")
        calibration = None
        if "calibration" in tensors:
            from polytomo.calibration import Calibration

            calibration = Calibration.from_bytes(tensors["calibration"].tobytes())
        return cls(
            calibration=calibration,
            options=JobOptions.parse(plain["options"]),
            plan=Plan.from_json(plain["plan"]),
            corrections=Corrections.from_state(plain["corrections"], _under("corrections/", tensors)),
            noise_model=NoiseModel.from_json(plain["noise_model"]),
            shared=_under("shared/", tensors),
            **{name: plain[name] for name in _PLAIN},
        )


_PLAIN = ("pins", "warnings", "scan_checksum", "seconds", "peak_memory_mb")


def _under(prefix: str, tensors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in tensors.items() if name.startswith(prefix)}
