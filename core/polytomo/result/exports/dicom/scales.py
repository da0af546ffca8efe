"""What a series' stored integers mean: their unit, their step, and the window in which a viewer first shows them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polytomo.result.exports.dicom.elements import Code
from polytomo.result.images import ATOMIC_NUMBER

LARGEST_STORED = 2**15 - 1

_WINDOW_QUANTILE = 0.995  # of the object's voxels, so that a little metal does not set the window
_AIR_HU = -500
_WINDOW_TOPS_HU = (300, 3000)  # from a soft-tissue window to a bone window
_FAINTEST_PER_MM = 1e-4  # an image of less attenuation than this is stored as if it reached it


@dataclass(frozen=True)
class Scale:
    """`step` takes a series' largest absolute value, and `window` a sample of its values."""

    unit: str
    rescale_type: str
    code: Code
    step: Callable[[float], float]
    window: Callable[[NDArray[np.floating]], tuple[float, float]]


def _hounsfield_step(extreme: float) -> float:
    """Return 1 HU, or as many as keep the brightest metal within 16 bits."""
    return max(1, math.ceil(extreme / LARGEST_STORED))


def _hounsfield_window(sample: NDArray[np.floating]) -> tuple[float, float]:
    """Return a window from below fat to the densest common tissue: −200 to 300 HU without bone, and wider with it."""
    high = float(np.clip(100 * math.ceil(_top(sample, _AIR_HU) / 100), *_WINDOW_TOPS_HU))
    return max(-1000.0, -(high + 100) / 2), high


def _concentration_step(extreme: float) -> float:
    return 2.0 ** math.ceil(math.log2(max(extreme, 1) / LARGEST_STORED))


def _concentration_window(sample: NDArray[np.floating]) -> tuple[float, float]:
    """Return a window from none of the material to nearly its highest concentration, and at least 1 mg/mL wide."""
    return 0.0, float(math.ceil(max(_top(sample, 0), 1)))


def _attenuation_step(extreme: float) -> float:
    """Return the finest step of one significant digit, which a decimal string holds exactly."""
    finest = max(extreme, _FAINTEST_PER_MM) / LARGEST_STORED
    decade = 10.0 ** math.floor(math.log10(finest))
    return math.ceil(finest / decade) * decade


def _attenuation_window(sample: NDArray[np.floating]) -> tuple[float, float]:
    """Return a window from air to the densest common part of the object."""
    return 0.0, max(_top(sample, float(sample.mean())) or float(sample.max()), _FAINTEST_PER_MM)


def _top(sample: NDArray[np.floating], background: float) -> float:
    """Return nearly the highest of the values above `background`, or 0 if there are none."""
    above = sample[sample > background]
    return float(np.quantile(above, _WINDOW_QUANTILE)) if above.size else 0.0


HOUNSFIELD = Scale("HU", "HU", ("[hnsf'U]", "UCUM", "Hounsfield unit"), _hounsfield_step, _hounsfield_window)
CONCENTRATION = Scale("mg/mL", "MGML", ("mg/ml", "UCUM", "mg/ml"), _concentration_step, _concentration_window)
ATTENUATION = Scale("1/mm", "US", ("/mm", "UCUM", "/mm"), _attenuation_step, _attenuation_window)
EFFECTIVE_Z = Scale(ATOMIC_NUMBER, "Z_EFF", ("1", "UCUM", "no units"), _concentration_step, _concentration_window)
SCALES = {scale.unit: scale for scale in (HOUNSFIELD, CONCENTRATION, ATTENUATION, EFFECTIVE_Z)}
