"""Means that skip missing values, means over blocks, and evenly spaced subsets."""

import numpy as np
from numpy.typing import NDArray


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Divide, and return NaN where the count is zero."""
    return total / np.where(count > 0, count, np.float32(np.nan))


def weighted_mean(values: np.ndarray, weights: np.ndarray | float, axis: int | tuple[int, ...]) -> np.ndarray:
    """Average the finite values along `axis`. The mean is NaN where there are none."""
    weights = np.where(np.isfinite(values), weights, 0)
    return ratio((np.where(weights > 0, values, 0) * weights).sum(axis=axis), weights.sum(axis=axis))


def finite_median(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return the median of the values that are not NaN. Along a short axis it is far faster than numpy's own."""
    ordered = np.sort(values, axis=axis)
    count = (~np.isnan(values)).sum(axis=axis, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis)
    upper = np.take_along_axis(ordered, count // 2, axis)
    return np.asarray((lower + upper).squeeze(axis) / 2)


def block_means(values: np.ndarray, factors: tuple[int, ...]) -> NDArray[np.float32]:
    """Average over blocks along the last axes. The last block of an axis may be short."""
    for axis, factor in enumerate(factors, values.ndim - len(factors)):
        starts = np.arange(0, values.shape[axis], factor)
        counts = np.diff(starts, append=values.shape[axis]).astype(np.float32)
        values = np.moveaxis(np.moveaxis(np.add.reduceat(values, starts, axis), axis, -1) / counts, -1, axis)
    return values


def spread(items: np.ndarray, most: int) -> np.ndarray:
    """Pick at most `most` of the items, evenly spaced, with the first and the last."""
    return items[np.rint(np.linspace(0, len(items) - 1, min(most, len(items)))).astype(int)]
