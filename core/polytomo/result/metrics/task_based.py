"""Task-based image quality in the axial plane, in the manner of AAPM TG-233.

A nonlinear method has no single MTF: its sharpness depends on an edge's contrast and on the noise. So the task transfer
function (TTF) is measured on a rod of the contrast in question, and the noise power spectrum (NPS) in a homogeneous
region. Together they give the detectability d′ of a disc of that contrast for the non-prewhitening observer:

    d′² = (∬ W² TTF² du dv)² / ∬ W² TTF² NPS du dv,   where W is the disc's Fourier transform.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import j1

from polytomo.geometry import Grid
from polytomo.result.metrics.discs import Disc

__all__ = ["Disc", "NoisePower", "TaskTransfer", "detectability", "noise_power_spectrum", "task_transfer_function"]

_STEPS_PER_VOXEL = 10  # of the edge spread function
_HALF_WIDTH_VOXELS = 8  # on each side of the edge, unless the rod is too thin for that
_FLAT_SHARE = 0.5  # of the window on the line spread function; the rest tapers, which keeps the tails' noise out
_FREQUENCIES = 101  # from 0 to the sampling frequency: the pooled edge is not aliased at the Nyquist frequency
_QUADRATURE_POINTS = 2000


class TaskTransfer(NamedTuple):
    """`cnr` is the contrast over the noise of the mean slice. Under about 15, noise makes the TTF unreliable."""

    frequency_per_mm: NDArray[np.float64]
    ttf: NDArray[np.float64]
    contrast: float
    cnr: float

    def frequency_at(self, level: float) -> float:
        """The lowest frequency at which the TTF has fallen to `level`, such as 0.5; NaN if it never does."""
        below = np.flatnonzero(self.ttf <= level)
        if not below.size:
            return math.nan
        pair = [below[0], below[0] - 1]
        return float(np.interp(level, self.ttf[pair], self.frequency_per_mm[pair]))


class NoisePower(NamedTuple):
    """The radial NPS up to the Nyquist frequency, in the image's unit squared times mm², and the noise's variance."""

    frequency_per_mm: NDArray[np.float64]
    power: NDArray[np.float64]
    variance: float

    @property
    def mean_frequency(self) -> float:
        """The NPS's centre of mass, which is low for blotchy noise."""
        return float(np.average(self.frequency_per_mm, weights=self.power)) if self.power.any() else math.nan


def task_transfer_function(
    image: NDArray[np.floating], grid: Grid, rod: Disc | Sequence[Disc], half_width_mm: float | None = None
) -> TaskTransfer:
    """The TTF by the circular-edge method, from a slice (y, x) or a stack (n, y, x) of slices or repeated scans.

    A rod that leans has one disc per slice. Only voxels within `half_width_mm` of the edge count, and none that is NaN,
    so the rod's surroundings must be homogeneous that far. `discs.fit_disc` finds a rod whose place is not exact.
    """
    planes = np.reshape(image, (-1, *grid.shape[1:]))
    rods = [rod] * len(planes) if isinstance(rod, Disc) else rod
    voxel = max(grid.voxel_mm[1:])
    half_width = half_width_mm or min(_HALF_WIDTH_VOXELS * voxel, 0.8 * rods[0].radius_mm)
    offsets, values = _edge_samples(planes, grid, rods, half_width)
    places = np.linspace(-half_width, half_width, 2 * math.ceil(_STEPS_PER_VOXEL * half_width / voxel) + 1)
    edge = _edge_spread(offsets, values, places)

    middles = (places[1:] + places[:-1]) / 2
    taper = np.clip((np.abs(middles) / half_width - _FLAT_SHARE) / (1 - _FLAT_SHARE), 0, 1)
    line = -np.diff(edge) * (1 + np.cos(np.pi * taper)) / 2
    frequencies = np.linspace(0, 1 / voxel, _FREQUENCIES)
    transform = np.abs(np.exp(-2j * np.pi * np.outer(frequencies, middles)) @ line)
    transform /= np.sinc(frequencies * (places[1] - places[0])) ** 2  # the blur of binning and of differencing
    noise = np.std(values - np.interp(offsets, places, edge)) / math.sqrt(len(planes))
    with np.errstate(divide="ignore", invalid="ignore"):
        return TaskTransfer(frequencies, transform / transform[0], float(line.sum()), float(transform[0] / noise))


def noise_power_spectrum(patches: NDArray[np.floating], voxel_mm: Sequence[float], detrend: bool = True) -> NoisePower:
    """The NPS of square patches (…, y, x) of a homogeneous region. `voxel_mm` ends in the voxel's height and width.

    `detrend` takes each patch's best quadratic surface off first. The power that this takes from the lowest frequencies
    is restored as for white noise. Turn it off for pure noise, such as the difference of two scans over √2.
    """
    (dy, dx), side = voxel_mm[-2:], patches.shape[-1]
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j].reshape(2, -1)
    trends = np.linalg.qr(np.stack([np.ones_like(x), y, x, y * y, y * x, x * x], axis=1))[0][
        :, : None if detrend else 0
    ]
    noise = np.reshape(patches, (-1, side * side)).astype(float)
    noise -= noise @ trends @ trends.T
    frequency = np.hypot(np.fft.fftfreq(side, dy)[:, None], np.fft.fftfreq(side, dx)).ravel()
    ring = np.rint(frequency * side * max(dy, dx)).astype(int)

    def radial(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return (np.bincount(ring, values) / np.bincount(ring).clip(min=1))[: side // 2 + 1]

    def summed_power(pictures: NDArray[np.float64]) -> NDArray[np.float64]:
        return radial(np.square(np.abs(np.fft.fft2(pictures.reshape(-1, side, side)))).sum(axis=0).ravel()) / side**2

    power = summed_power(noise) / len(noise) * dy * dx
    if detrend:
        power[1:] /= 1 - summed_power(trends.T)[1:]
        power[0] = max(2 * power[1] - power[2], 0)  # none is left at zero, so it is extrapolated
    variance = np.square(noise).sum(axis=1).mean() / (side**2 - trends.shape[1])
    return NoisePower(radial(frequency), power, float(variance))


def detectability(transfer: TaskTransfer, noise: NoisePower, diameter_mm: float, contrast: float) -> float:
    """d′ in one slice of a sharp disc, for the non-prewhitening observer. `contrast` is in the unit of the noise."""
    frequencies = (np.arange(_QUADRATURE_POINTS) + 0.5) * noise.frequency_per_mm[-1] / _QUADRATURE_POINTS
    task = contrast * diameter_mm / 2 * j1(np.pi * diameter_mm * frequencies) / frequencies
    annuli = 2 * np.pi * frequencies * (frequencies[1] - frequencies[0])
    signal = np.square(task * np.interp(frequencies, transfer.frequency_per_mm, transfer.ttf)) * annuli
    variance = float(signal @ np.interp(frequencies, noise.frequency_per_mm, noise.power))
    return float(signal.sum()) / math.sqrt(variance) if variance > 0 else math.inf


def _edge_samples(
    planes: NDArray[np.floating], grid: Grid, rods: Sequence[Disc], half_width_mm: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The distance outside the edge, and the value, of each voxel near it."""
    offsets, values = [], []
    for plane, rod in zip(planes, rods, strict=True):
        offset = rod.distances(grid) - rod.radius_mm
        near = (np.abs(offset) <= half_width_mm) & ~np.isnan(plane)
        offsets.append(offset[near])
        values.append(plane[near].astype(float))
    return np.concatenate(offsets), np.concatenate(values)


def _edge_spread(
    offsets: NDArray[np.float64], values: NDArray[np.float64], places: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The samples, averaged in cells around evenly spaced places. Cells that hold none are interpolated."""
    cell = np.rint((offsets - places[0]) / (places[1] - places[0])).astype(int)
    counts = np.bincount(cell)
    centres, means = (np.bincount(cell, summed)[counts > 0] / counts[counts > 0] for summed in (offsets, values))
    return np.interp(places, centres, means)
