"""The solver's tuned numbers, and the schedule that they give for a scan."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.methods.preparation import Overview
from polytomo.methods.problem import Problem
from polytomo.noise.aliasing import aliasing_to_noise
from polytomo.noise.voxel import voxel_snr

# Shading is coarse, so no denoiser removes it. It counts against the noise of about 7³ voxels, not of one.
SHADING_WEIGHT = 50


@dataclass(frozen=True)
class Settings:
    """The numbers that shape what the networks see. They are stored with the weights that were trained under them."""

    view_limited_from: float = 1.8  # streaks over noise: the least that VSR-Net saw after total variation
    sparse_density: float = 0.125  # of `Sampling.density`: from it down, views limit the picture however noisy it is
    severe_aliasing: float = 5.0  # more counts as this much, which caps the work
    tv_iterations: int = 20  # for an error of `view_limited_from`: half of what the method `tv` needs to converge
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
    """How much work a scan calls for, from the error that filtered back-projection would have. It is decided once."""

    streaks: float  # from missing views, over the noise of a voxel
    error: float  # the streaks together with the cone's shading, over that noise
    tv_iterations: int  # of the prior, in proportion to the error; none where that is under the noise
    iterations: int  # of the refinement, unless the job sets them

    @classmethod
    def of(cls, settings: Settings, scan: Overview | Problem) -> "Schedule":
        streaks = min(_streaks(settings, scan), settings.severe_aliasing)
        error = min(math.hypot(streaks, _cone_shading(scan)), settings.severe_aliasing)
        tv_iterations = round(settings.tv_iterations * error / settings.view_limited_from) if error > 1 else 0
        thorough = streaks > settings.view_limited_from or scan.grid.shape[0] == 1
        return cls(streaks, error, tv_iterations, settings.iterations if thorough else 2)

    def aliasing(self, settings: Settings) -> float:
        """Return what VSR-Net is told. It learned that 0 goes with a start from filtered back-projection."""
        return max(self.streaks, settings.view_limited_from) if self.tv_iterations else 0.0

    def tv_weight(self, settings: Settings) -> float:
        """Return the prior's weight. Views that leave no streaks would let the usual weight fit the noise."""
        return settings.tv_weight * max(1, (1 + settings.view_limited_from) / (1 + self.streaks))

    def tv_step(self, settings: Settings) -> float:
        """Return a factor on the prior's steps, which are longer where they have more to mend."""
        return max(1, self.error / settings.view_limited_from)

    def data_step(self, settings: Settings) -> tuple[float, int]:
        """Return ρ and the passes. The more the streaks outweigh the noise, the more closely the data are fitted."""
        excess = max(1, self.streaks / settings.view_limited_from)
        return settings.rho / excess, round(settings.passes * excess**0.5)

    def to_shared(self) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in asdict(self).items()}

    @classmethod
    def from_shared(cls, shared: Mapping[str, np.ndarray]) -> "Schedule":
        return cls(**{name: value.item() for name, value in shared.items()})


def _streaks(settings: Settings, scan: Overview | Problem) -> float:
    """Return the streaks over the noise. They count for more where more of the directions are missing."""
    if not scan.orbit.regular or len(scan.orbit.gaps):  # filtered back-projection is no start for these
        return math.inf
    density = scan.sampling.density(scan.grid)
    measured = aliasing_to_noise(scan.noise_model.detail, scan.sampling) / math.sqrt(min(density, 1))
    # Noise can hide the detail that the measurement needs.
    return max(measured, settings.view_limited_from * min(1, settings.sparse_density / density) ** 2)


def _cone_shading(scan: Overview | Problem) -> float:
    """Return the error from rays that leave their slice, over the noise.

    At an angle κ off the slice, filtered back-projection lacks the share 1 − cos κ of all directions of detail.
    """
    geometry = scan.geometry
    if geometry.beam != "cone":
        return 0.0
    lowest, highest = geometry.axis_heights()
    heights = np.clip([lowest, highest], *scan.grid.bounds(0))
    crossing = heights[0] < heights[1]
    rise = np.abs(heights - geometry.source[:, 2])
    distance = np.linalg.norm(geometry.source[:, :2] - scan.orbit.axis[:2], axis=1)
    angle = np.arctan2(rise, distance)[:, crossing].max(initial=0)
    snr = voxel_snr(scan.noise_model, scan.grid, scan.sampling)[0]
    return float(SHADING_WEIGHT * (1 - math.cos(angle)) * snr)
