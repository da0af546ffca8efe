"""The solver's tuned numbers, and the schedule that they give for a scan."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.geometry import Grid, Orbit
from polytomo.noise.aliasing import aliasing_to_noise
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling


@dataclass(frozen=True)
class Settings:
    """The numbers that shape what the networks see. They are stored with the weights that were trained under them."""

    # Of `Schedule.aliasing`. Under it, total variation adds at most 0.2 dB to the result, and is not worth its time.
    view_limited_from: float = 1.8
    sparse_density: float = 0.125  # of `Sampling.density`: under it, views limit the picture however noisy it is
    severe_aliasing: float = 5.0  # more counts as this much: the data are then fitted as closely as a few passes can
    tv_iterations: int = 20  # half of what the method `tv` needs to converge: the refinement does the rest
    tv_weight: float = 2.5  # over ‖∇‖², in units of the noise: enough for the streaks, and the noise is left to VSR-Net
    rho: float = 1.5  # ADMM's penalty: the data and the last estimate count about alike for detail of three voxels
    passes: int = 2  # projection pairs in each data step: the preconditioner leaves little for a third
    # A voxel's SNR from which a spectral component is refined at full resolution. Under it, only blur would be found.
    full_resolution_snr: float = 1.5
    iterations: int = 3  # that VSR-Net is trained for; a fourth would gain nothing

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Settings":
        """Return those in the `record` of some weights, or else the defaults."""
        try:
            return cls(**record.get("solver", {}))
        except TypeError:
            raise InputError("the weights were trained for a later solver: upgrade Polytomo to use them") from None


@dataclass(frozen=True)
class Schedule:
    """How much work a scan calls for. It is decided once per job."""

    aliasing: float  # what VSR-Net is told; 0 where noise limits the picture
    iterations: int  # of the refinement, unless the job sets them

    @classmethod
    def of(cls, settings: Settings, noise: NoiseModel, sampling: Sampling, orbit: Orbit, grid: Grid) -> "Schedule":
        """Weigh the streaks against the noise. They count for more where more of the directions are missing."""
        aliasing = aliasing_to_noise(noise.detail, sampling) / np.sqrt(min(sampling.density(grid), 1))
        if sampling.density(grid) < settings.sparse_density:  # noise can hide the detail that the estimate needs
            aliasing = max(aliasing, settings.view_limited_from)
        if not orbit.regular or len(orbit.gaps):  # filtered back-projection is no start for these
            aliasing = settings.severe_aliasing
        view_limited = bool(aliasing >= settings.view_limited_from)
        aliasing = float(min(aliasing, settings.severe_aliasing)) if view_limited else 0.0
        thorough = aliasing > settings.view_limited_from or grid.shape[0] == 1
        return cls(aliasing, settings.iterations if thorough else 2)

    def excess(self, settings: Settings) -> float:
        """Return how many times the aliasing exceeds that from which views limit the picture, and at least 1."""
        return max(1, self.aliasing / settings.view_limited_from)

    def data_step(self, settings: Settings) -> tuple[float, int]:
        """Return ρ and the passes. The more the streaks outweigh the noise, the more closely the data are fitted."""
        excess = self.excess(settings)
        return settings.rho / excess, round(settings.passes * excess**0.5)

    def to_shared(self) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in asdict(self).items()}

    @classmethod
    def from_shared(cls, shared: Mapping[str, np.ndarray]) -> "Schedule":
        return cls(**{name: value.item() for name, value in shared.items()})
