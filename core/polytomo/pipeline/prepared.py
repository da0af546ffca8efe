"""All that `prepare` decided, as the bytes that every task of a job is handed."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
import safetensors.numpy

from polytomo.checkpoints import pack, under, unpack
from polytomo.corrections import Corrections
from polytomo.errors import InputError
from polytomo.findings import Finding
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Plan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

FORMAT_VERSION = 3
_DIGEST_BYTES = hashlib.sha256().digest_size
_PLAIN = ("pins", "baselines", "well_seen", "scan_checksum", "seconds", "peak_memory_mb")


class DamagedPlan(OSError):
    """A job's stored preparation cannot be trusted, so the job must be prepared again."""


@dataclass(frozen=True)
class Prepared:
    options: JobOptions  # its `params` hold every value that is used
    plan: Plan
    pins: dict[str, str]  # what all tasks must have in common for their pieces to match
    corrections: Corrections
    calibration: "Calibration | None"
    noise_model: NoiseModel
    sampling: Sampling
    shared: dict[str, np.ndarray]  # what the method found for all tasks
    baselines: dict[str, dict[str, object]]  # the parameters of each method that held-out views are also predicted by
    baselines_shared: dict[str, dict[str, np.ndarray]]
    findings: list[Finding]
    well_seen: Sequence[int]  # the first slice whose residual counts, and the one after the last
    scan_checksum: str
    seconds: dict[str, float]
    peak_memory_mb: float

    def to_bytes(self) -> bytes:
        """Return a safetensors file, followed by its SHA-256."""
        plain = {name: getattr(self, name) for name in _PLAIN} | {"version": FORMAT_VERSION, "findings": self.findings}
        plain |= {name: getattr(self, name).to_json() for name in ("options", "plan", "noise_model")}
        plain["sampling"] = asdict(self.sampling)
        groups = {"corrections": self.corrections.state(), "shared": self.shared}
        groups |= {f"baselines/{method}": shared for method, shared in self.baselines_shared.items()}
        arrays = {f"{group}/{name}": array for group, own in groups.items() for name, array in own.items()}
        if self.calibration is not None:
            arrays["calibration"] = np.frombuffer(self.calibration.to_bytes(), np.uint8)
        content = safetensors.numpy.save({name: np.asarray(a, order="C") for name, a in pack(plain, arrays).items()})
        return content + hashlib.sha256(content).digest()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Prepared":
        """Verify and read what `to_bytes` gave. An earlier format is not read: its job is prepared again."""
        content = bytes(stored[:-_DIGEST_BYTES])
        digest = bytes(stored[-_DIGEST_BYTES:])
        if hashlib.sha256(content).digest() != digest:
            raise DamagedPlan("the job's stored plan is damaged: its checksum does not match")
        plain, arrays = unpack(safetensors.numpy.load(content))
        if plain["version"] > FORMAT_VERSION:
            raise InputError("the job was prepared by a later version of Polytomo: upgrade this worker")
        if plain["version"] < FORMAT_VERSION:
            raise DamagedPlan("the job was prepared by an earlier version of Polytomo")
        calibration = None
        if "calibration" in arrays:
            from polytomo.calibration import Calibration

            calibration = Calibration.from_bytes(arrays["calibration"].tobytes())
        return cls(
            options=JobOptions.parse(plain["options"]),
            plan=Plan.from_json(plain["plan"]),
            corrections=Corrections.from_state(under("corrections/", arrays)),
            findings=[Finding(*finding) for finding in plain["findings"]],
            calibration=calibration,
            noise_model=NoiseModel.from_json(plain["noise_model"]),
            sampling=Sampling(**plain["sampling"]),
            shared=under("shared/", arrays),
            baselines_shared={method: under(f"baselines/{method}/", arrays) for method in plain["baselines"]},
            **{name: plain[name] for name in _PLAIN},
        )
