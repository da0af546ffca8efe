"""Estimates of noise that edges and outliers do not spoil."""

import numpy as np

MAD_TO_SIGMA = 1.4826  # a normal distribution's standard deviation over its median absolute deviation
_ONE_SIGMA = 0.683  # the share of a normal distribution that lies within one standard deviation
_CLIP, _VARIANCE_WITHIN_CLIP = 3.5, 0.994  # in standard deviations, and the share of the variance that is left
_MOST_VALUES = 50_000  # enough for 1%


def robust_sigma(values: np.ndarray) -> float:
    """Return the standard deviation of values that scatter about zero, from their median size. NaNs are skipped."""
    known = np.abs(values[np.isfinite(values)])
    return MAD_TO_SIGMA * float(np.median(known)) if len(known) else 0.0


def clipped_variance(noise: np.ndarray) -> float:
    """Return the variance of values about zero, without the rare large ones. Unlike a median, it suits few counts."""
    squares = noise[:: len(noise) // _MOST_VALUES + 1].astype(np.float64) ** 2
    variance = float(np.quantile(squares, _ONE_SIGMA))
    for _ in range(2):
        variance = float(squares[squares <= _CLIP**2 * variance].mean()) / _VARIANCE_WITHIN_CLIP
    return variance


def second_differences(
    values: np.ndarray, valid: np.ndarray, axis: int = -1
) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
    """Return second differences at the scale of white noise, where they are valid, and the index of their middles."""
    before, middle, after = (
        (slice(None),) * (axis % values.ndim) + (slice(*ends),) for ends in ((0, -2), (1, -1), (2, None))
    )
    difference = (values[before] - 2 * values[middle] + values[after]) / np.float32(np.sqrt(6))
    return difference, valid[before] & valid[middle] & valid[after], middle
