"""Noise and its power spectrum, from the flattest patches inside the object.

Reconstruction noise is correlated, so differences of neighbours would miss most of it. Air is left out, because a
non-negative method makes it quieter than any tissue.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polytomo.geometry import Grid

_VALUES_KEPT = 2**20
_FEWEST_PATCHES = 16
_AGREEMENT = 1.25  # whole patches that read more than this times their quarters hold anatomy as well as noise
_FLATNESS = 1.8  # times the flat patches' median variance: noise alone seldom passes it, and edges do


class Noise(NamedTuple):
    """Homogeneous patches, their covariance over the bins, and their radial power spectrum (bin, frequency)."""

    patches: NDArray[np.float32]  # (bin, patch, y, x)
    covariance: NDArray[np.float64]
    frequency_per_mm: NDArray[np.float64]
    power: NDArray[np.float64]

    @property
    def deviation(self) -> NDArray[np.float64]:
        return np.sqrt(np.diag(self.covariance))


class NoisePatches:
    """Keeps a bounded sample of square patches from each of `slices` slices."""

    def __init__(self, grid: Grid, bins: int, slices: int) -> None:
        narrowest = min(grid.shape[1:])
        self._side = min(narrowest, 8 if narrowest < 64 else 16 if narrowest < 640 else 32)
        self._voxel_mm = grid.voxel_mm[1:]
        self._share = max(_FEWEST_PATCHES, _VALUES_KEPT // (slices * bins * self._side**2))
        self._patches: list[NDArray[np.float32]] = []

    def add(self, planes: NDArray[np.float32]) -> None:
        """Takes patches from a slice (bin, y, x)."""
        side, (bins, ny, nx) = self._side, planes.shape
        tiles = planes[:, : ny - ny % side, : nx - nx % side].reshape(bins, ny // side, side, nx // side, side)
        rows, columns = np.nonzero(_bright(tiles.mean(axis=0).mean(axis=(1, 3))))
        chosen = np.linspace(0, len(rows) - 1, min(len(rows), self._share)).astype(int)
        self._patches.append(tiles[:, rows[chosen], :, columns[chosen]])

    def finish(self) -> Noise:
        """Measures the noise in whole patches, or in their quarters if the whole ones hold anatomy.

        Large patches are preferred, because they see more of a correlated noise.
        """
        patches = np.concatenate(self._patches)
        whole = self._measure(patches)
        if self._side < 16:
            return whole
        quarters = self._measure(
            np.concatenate([one for half in np.split(patches, 2, 2) for one in np.split(half, 2, 3)])
        )
        return whole if np.all(whole.deviation <= _AGREEMENT * quarters.deviation) else quarters

    def _measure(self, patches: NDArray[np.float32]) -> Noise:
        patches = patches[_bright(patches.mean(axis=(1, 2, 3)))]
        bins = patches.shape[1]
        if self._side < 3:
            return Noise(patches.swapaxes(0, 1), np.full((bins, bins), math.nan), np.empty(0), np.empty((bins, 0)))
        rough = _detrended(patches)
        flat = _flattest(np.square(rough).mean(axis=(2, 3), dtype=np.float64))
        samples = rough[flat].swapaxes(0, 1).reshape(bins, -1).astype(float)
        return Noise(patches[flat].swapaxes(0, 1), samples @ samples.T / samples.shape[1], *self._spectrum(rough[flat]))

    def _spectrum(self, rough: NDArray[np.float32]) -> tuple[np.ndarray, np.ndarray]:
        (dy, dx), side = self._voxel_mm, rough.shape[-1]
        power = np.square(np.abs(np.fft.fft2(rough))).mean(axis=0) * dy * dx / side**2
        step = 1 / (side * max(dy, dx))
        ring = np.rint(np.hypot(np.fft.fftfreq(side, dy)[:, None], np.fft.fftfreq(side, dx)) / step)
        rings = np.arange(1, side // 2 + 1)
        radial = np.stack([power[:, ring == number].mean(axis=1) for number in rings], axis=1)
        return rings * step, radial


def _bright(levels: NDArray[np.floating]) -> NDArray[np.bool_]:
    """The levels that are not air; all of them if there is no object."""
    bright = levels > air_ceiling(levels)
    return bright if bright.any() else ~bright


def air_ceiling(levels: NDArray[np.floating]) -> float:
    """The threshold between air and the object, which neither much air nor a little metal moves.

    It is half the level below which a quarter of all attenuation lies.
    """
    ordered = np.sort(levels.clip(min=0), axis=None)
    mass = np.cumsum(ordered)
    return float(ordered[np.searchsorted(mass, mass[-1] / 4)]) / 2


def _detrended(patches: NDArray[np.float32]) -> NDArray[np.float32]:
    """Patches less their best plane, scaled for the three degrees of freedom that it takes."""
    side = patches.shape[-1]
    ramp = np.linspace(-1, 1, side, dtype=np.float32)
    rough = patches - patches.mean(axis=(2, 3), keepdims=True, dtype=np.float64).astype(np.float32)
    for slope in (ramp, ramp[:, None]):
        rough -= slope * (rough * slope).mean(axis=(2, 3), keepdims=True) / np.square(ramp).mean()
    return rough * math.sqrt(side**2 / (side**2 - 3))


def _flattest(variances: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Of variances (patch, bin), the patches that hold nothing but noise. All bins weigh the same."""
    typical = np.quantile(variances, 0.1, axis=0)
    score = (variances / np.maximum(typical, np.finfo(np.float32).tiny)).mean(axis=1)
    flat = score <= np.quantile(score, 0.1)
    for _ in range(4):
        flat = score <= _FLATNESS * np.median(score[flat])
    return np.asarray(flat)
