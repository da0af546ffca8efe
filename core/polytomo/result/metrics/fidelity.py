"""PSNR and SSIM against a known truth. Both take the bin's largest true value as the peak."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Reference = Callable[[int, int], NDArray[np.floating]]

_WINDOW = 7
_BLOCK_BYTES = 64 * 2**20


def psnr(x: ArrayLike, truth: ArrayLike) -> float:
    """The peak signal-to-noise ratio of one bin, in dB."""
    truth = np.asarray(truth)
    return float(_decibels(truth.max(), np.mean(np.square(np.asarray(x) - truth), dtype=np.float64)))


def ssim(x: ArrayLike, truth: ArrayLike) -> float:
    """The structural similarity of one bin, (y, x) or (z, y, x): the mean over 7 x 7 windows in every slice."""
    shape = (-1, *np.shape(truth)[-2:])
    x, truth = np.asarray(x, np.float32).reshape(shape), np.asarray(truth, np.float32).reshape(shape)
    peak = float(truth.max())
    return float(np.mean([_slice_ssim(*pair, peak) for pair in zip(x, truth, strict=True)]))


class Fidelity:
    """Accumulates the PSNR and the SSIM of every bin, a slice at a time."""

    def __init__(self, reference: Reference, shape: tuple[int, ...], bins: int) -> None:
        self._reference, self._slices = reference, shape[0]
        self._depth = max(1, _BLOCK_BYTES // (4 * bins * shape[1] * shape[2]))
        self._start, self._block = -1, np.empty(0, np.float32)
        self._peaks = np.max([self._truth(z).max(axis=(1, 2)) for z in range(self._slices)], axis=0)
        self._squared_error, self._similarity = np.zeros(bins), np.zeros(bins)

    def add(self, z: int, planes: NDArray[np.float32]) -> None:
        for index, (plane, truth) in enumerate(zip(planes, self._truth(z), strict=True)):
            self._squared_error[index] += np.square(plane - truth).mean()
            self._similarity[index] += _slice_ssim(plane, truth, float(self._peaks[index]))

    def finish(self) -> dict[str, NDArray[np.float64]]:
        return {
            "psnr_db": _decibels(self._peaks, self._squared_error / self._slices),
            "ssim": self._similarity / self._slices,
        }

    def _truth(self, z: int) -> NDArray[np.float32]:
        start = z - z % self._depth
        if start != self._start:
            self._block = np.asarray(self._reference(start, min(start + self._depth, self._slices)), np.float32)
            self._start = start
        return self._block[:, z - start]


def _decibels(peak: ArrayLike, mean_squared_error: ArrayLike) -> NDArray[np.float64]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(10 * np.log10(np.square(peak, dtype=np.float64) / mean_squared_error))


def _slice_ssim(x: NDArray[np.float32], truth: NDArray[np.float32], peak: float) -> float:
    """The SSIM of one slice. In terms of the two images' sum and difference, it needs only four window means."""
    side = min(_WINDOW, *truth.shape)
    if not peak > 0 or side < 2:
        return math.nan
    unbiased = side**2 / (side**2 - 1)
    terms = []
    for picture in ((x + truth) / peak, (x - truth) / peak):
        squared_mean = np.square(_window_means(picture, side))
        terms.append((squared_mean, unbiased * (_window_means(np.square(picture), side) - squared_mean)))
    (sum_mean, sum_variance), (gap_mean, gap_variance) = terms
    sum_mean += 2 * 0.01**2
    sum_variance += 2 * 0.03**2
    index = (sum_mean - gap_mean) * (sum_variance - gap_variance)
    index /= (sum_mean + gap_mean) * (sum_variance + gap_variance)
    return float(index[: truth.shape[0] - side + 1, : truth.shape[1] - side + 1].mean())


def _window_means(picture: NDArray[np.float32], side: int) -> NDArray[np.float32]:
    """The mean of the window that starts at each pixel. Flat shifts keep numpy on its fast path."""
    sums = picture.ravel()
    for stride in (1, picture.shape[1]):
        single, sums = sums, sums.copy()
        for shift in range(stride, side * stride, stride):
            sums[:-shift] += single[shift:]
    sums /= side**2
    return sums.reshape(picture.shape)
