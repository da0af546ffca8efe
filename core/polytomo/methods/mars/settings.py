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
from polytomo.noise.voxel import voxel_snr


@dataclass(frozen=True)
class Settings:
    """The numbers that shape what the networks see. They are stored with the weights that were trained under them."""

    # Of `Schedule.aliasing`. Under it, total variation adds at most 0.2 dB to the result, and is not worth its time.
    view_limited_from: float = 1.8
    sparse_density: float = 0.125  # of `Sampling.density`: under it, views limit the picture however noisy it is
    # Where there is that much aliasing or more, the prior gets all its iterations. Less gets fewer, in proportion.
    severe_aliasing: float = 5.0
    tv_iterations: int = 40  # as many as the method `tv` needs to converge
    tv_weight: float = 5.0  # over ‖∇‖², in units of the noise: near the best weight of the method `tv`
    start_rho: float = 0.3  # weak, so that the network's first input holds nearly all the detail of the data
    rho: float = 1.5  # ADMM's penalty: the data and the last estimate count about alike for detail of three voxels
    passes: int = 2  # projection pairs in each data step: the preconditioner leaves little for a third
    # A voxel's SNR from which a spectral component is refined at full resolution. Under it, only blur would be found.
    full_resolution_snr: float = 1.5
    clear_snr: float = 4.0  # a voxel's SNR from which a further iteration finds more detail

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
    tv_iterations: int
    iterations: int  # of the refinement, as many as VSR-Net is trained for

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
        clear = bool(voxel_snr(noise, grid, sampling)[0] >= settings.clear_snr)
        tv_iterations = round(settings.tv_iterations * aliasing / settings.severe_aliasing)
        return cls(aliasing, tv_iterations, 3 if view_limited or clear else 2)

    def usual_iterations(self, grid: Grid) -> int:
        """Return the default. In a volume that noise limits, a third iteration gains about 0.1 dB for 30% more time."""
        return self.iterations if self.aliasing or grid.shape[0] == 1 else 2

    def data_step(self, settings: Settings) -> tuple[float, int]:
        """Return ρ and the passes. The more the streaks outweigh the noise, the more closely the data are fitted."""
        if not self.aliasing:
            return settings.rho, settings.passes
        return settings.rho * settings.view_limited_from / self.aliasing, 2 * settings.passes

    def to_shared(self) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in asdict(self).items()}

    @classmethod
    def from_shared(cls, shared: Mapping[str, np.ndarray]) -> "Schedule":
        return cls(**{name: value.item() for name, value in shared.items()})
