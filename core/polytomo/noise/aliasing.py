"""The streaks that too few views leave in a filtered back-projection, estimated from the sampling and the object.

N directions sample a field of width D fully up to the frequency 2N / (πD). What the object holds above it is spread
along the rays as streaks. The ramp filter treats that detail as it treats noise, so the streaks' variance over the
noise's is a ratio of two sums over the spectrum of the projections' derivative along the detector's rows.
"""

import numpy as np

from polytomo.noise.sampling import Sampling

BANDS = 64  # in which the spectrum is stored
_NOISE_ONLY = 0.375  # cycles per pixel: the top quarter of the spectrum is taken for noise
_MOST_ROWS = 4096


def detail_spectrum(values: np.ndarray, valid: np.ndarray, pixel_mm: float) -> np.ndarray:
    """Return (2, band): frequencies in 1/mm, and the object's ramp-filtered power in each band over that of unit noise.

    `values` and `valid` are (..., column), and the values are in units of a ray's noise.
    """
    columns = values.shape[-1]
    step = 1 + values.size // columns // _MOST_ROWS
    values, valid = values.reshape(-1, columns)[::step], valid.reshape(-1, columns)[::step]
    paired = valid[:, 1:] & valid[:, :-1]
    if columns < 16 or not paired.any():
        return np.zeros((2, BANDS))
    power = np.mean(np.abs(np.fft.rfft(np.diff(values) * paired, norm="ortho")) ** 2, axis=0) / paired.mean()
    frequency = np.fft.rfftfreq(columns - 1)
    white = 4 * np.sin(np.pi * frequency) ** 2
    top = frequency > _NOISE_ONLY
    detail = (power - white * power[top].sum() / white[top].sum()) / white.sum()
    in_bands, edges = np.histogram(frequency, BANDS, (0, 0.5), weights=detail)
    return np.stack([(edges[1:] + edges[:-1]) / 2 / pixel_mm, in_bands])


def aliasing_to_noise(detail: np.ndarray, sampling: Sampling) -> float:
    """Return the streaks' standard deviation over the noise's, for an object with this `detail_spectrum`."""
    frequency, power = detail
    sampled_up_to = 2 * sampling.directions / (np.pi * sampling.width_mm)
    return float(np.sqrt(max(power[frequency > sampled_up_to].sum(), 0)))
