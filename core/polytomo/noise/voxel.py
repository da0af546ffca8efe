"""The noise of a voxel, from that of the rays through it.

Filtered back-projection from N views, with rays of variance σ² spaced one voxel Δ apart, gives a voxel the variance

    (π² / N) · σ² · Δ · ∫ f² |H(f)|² df  =  FBP_VARIANCE · σ² / (N Δ²),

where the integral runs up to the Nyquist frequency and H is the response of the interpolation between pixels. With no
interpolation the factor is π²/12 = 0.82. Linear interpolation at a random place between two pixels has the mean power
response (2 + cos 2πfΔ) / 3, which leaves π²/18 − 1/6 = 0.38. `FBP_VARIANCE` is the value that was measured on
Polytomo's own back-projector, and the networks were trained with it.
"""

import numpy as np

from polytomo.geometry import Grid
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling

FBP_VARIANCE = 0.37
# `NoiseModel.contrast` holds each component's peak in smoothed rays. A weak component's signal lies in small dense
# things such as bone, whose voxels stand about so many times higher than their share of a ray suggests.
_CONCENTRATION = 3


def isolated_noise(sigma: np.ndarray, grid: Grid, sampling: Sampling) -> np.ndarray:
    """Return the noise, in 1/mm, that rays of noise `sigma` would leave in a voxel if all other voxels were known."""
    return sigma / (min(grid.voxel_mm[1:]) * np.sqrt(sampling.rays))


def fbp_noise(sigma: np.ndarray, grid: Grid, sampling: Sampling) -> np.ndarray:
    """Return the noise, in 1/mm, that rays of noise `sigma` leave in a voxel of filtered back-projection."""
    return np.sqrt(FBP_VARIANCE) * isolated_noise(sigma, grid, sampling)


def voxel_snr(noise_model: NoiseModel, grid: Grid, sampling: Sampling) -> np.ndarray:
    """Return each spectral component's signal over its noise, in one voxel of filtered back-projection."""
    structure = np.linalg.norm(noise_model.level / fbp_noise(noise_model.sigma, grid, sampling))
    above_noise = np.sqrt(np.maximum(noise_model.contrast**2 - 1, 0))  # the peak of smoothed noise is about 1
    return np.r_[structure, (structure * _CONCENTRATION * above_noise / max(noise_model.contrast[0], 1e-9))[1:]]
