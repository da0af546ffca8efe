"""Edge sharpness: the distance over which the object's own clean edges rise from 10% to 90%.

As in the slanted-edge method, profiles across many edges are aligned to a fraction of a voxel and pooled into one
finely sampled edge. Pooling removes the noise, which would make any single profile look sharper than it is.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from polytomo.geometry import Grid

_HALF_WIDTH = 7  # voxels on either side of an edge
_PLATEAU = 3  # voxels at either end of a profile
_LINES = 64  # per slice and direction
_FEWEST_EDGES = 8
_CLEAN_STEP = 6  # a step counts as an edge if it is this many times its misfit
_STEPS_PER_VOXEL = 4
_RISE_IN_QUARTILES = 1.9  # of a Gaussian edge. The rise itself ends in the tails, which neighbouring anatomy bends.


class EdgeProfiles:
    """Collects edge profiles: the cleanest step in each of a sample of rows and columns."""

    def __init__(self, grid: Grid, bins: int) -> None:
        self._voxel_mm, self._bins = grid.voxel_mm[1:], bins
        self._profiles: list[NDArray[np.float32]] = []
        self._spacings: list[NDArray[np.float64]] = []

    def add(self, planes: NDArray[np.float32]) -> None:
        """Takes profiles from a slice (bin, y, x)."""
        dy, dx = self._voxel_mm
        for lines, across, along in ((planes, dy, dx), (planes.swapaxes(1, 2), dx, dy)):
            if lines.shape[1] >= 3 and lines.shape[2] > 2 * _HALF_WIDTH:
                profiles, drift = _best_steps(lines)
                slope = drift * along / across
                steep = np.abs(slope) <= 1
                self._profiles.append(profiles[steep])
                self._spacings.append(along / np.hypot(1, slope[steep]))

    def finish(self) -> NDArray[np.float64]:
        """Each bin's rise distance in mm; NaN where the volume has too few clean edges."""
        if sum(map(len, self._profiles)) < _FEWEST_EDGES:
            return np.full(self._bins, math.nan)
        profiles, spacings = np.concatenate(self._profiles), np.concatenate(self._spacings)
        mean = profiles.mean(axis=1)
        height = np.abs(_rise(mean)[1])
        strong = height >= np.quantile(height, 0.9) / 4
        distances = (np.arange(mean.shape[1]) - _position(mean[strong])[:, None]) * spacings[strong, None]
        step = min(self._voxel_mm) / _STEPS_PER_VOXEL
        return np.array([_rise_distance(one, distances, step) for one in profiles[strong].swapaxes(0, 1)])


def _best_steps(lines: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Profiles (edge, bin, sample) of clean steps in (bin, line, sample), and how far each moves from line to line."""
    chosen = np.unique(np.linspace(1, lines.shape[1] - 2, _LINES).astype(int))
    triples = lines[:, chosen[:, None] + [-1, 0, 1]].mean(axis=0)
    windows = sliding_window_view(triples, 2 * _HALF_WIDTH + 1, axis=-1)
    middle = sliding_window_view(triples.mean(axis=1), 2 * _HALF_WIDTH + 1, axis=-1)
    height, misfit = _step_fit(middle)
    starts = (height - _CLEAN_STEP * misfit).argmax(axis=1)
    each = np.arange(len(chosen))
    neighbours = windows[each, :, starts]
    clean = (height > _CLEAN_STEP * misfit)[each, starts] & (np.abs(_rise(neighbours)[1]).min(axis=1) > 0)
    positions = _position(neighbours[clean])
    samples = starts[clean, None] + np.arange(2 * _HALF_WIDTH + 1)
    return lines[:, chosen[clean, None], samples].swapaxes(0, 1), (positions[:, 2] - positions[:, 0]) / 2


def _step_fit(windows: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The height of a step at each window's centre, and how badly two plateaus and a centred edge describe it."""
    samples = np.moveaxis(windows, -1, 0)
    before, after = samples[: _PLATEAU + 1].copy(), samples[-_PLATEAU - 1 :].copy()
    low, high = before.mean(axis=0), after.mean(axis=0)
    off_centre = np.abs(samples.copy().mean(axis=0) - (low + high) / 2)
    return np.abs(high - low), (before.std(axis=0) + after.std(axis=0) + off_centre) / 2


def _rise(profiles: NDArray[np.float32]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The first plateau's level, and the signed step to the second."""
    first = profiles[..., :_PLATEAU].mean(axis=-1, dtype=np.float64)
    return first, profiles[..., -_PLATEAU:].mean(axis=-1, dtype=np.float64) - first


def _position(profiles: NDArray[np.float32]) -> NDArray[np.float64]:
    """Where each edge stands. The whole profile's area gives a start; the samples near the edge refine it."""
    first, step = _rise(profiles)
    excess = (profiles - first[..., None]) / step[..., None] - 0.5
    position = _HALF_WIDTH - excess.sum(axis=-1)
    for _ in range(3):
        nearness = np.exp(-np.square(np.arange(2 * _HALF_WIDTH + 1) - position[..., None]) / 4)
        position -= (nearness * excess).sum(axis=-1)
    return np.asarray(position)


def _rise_distance(profiles: NDArray[np.float32], distances: NDArray[np.float64], step_mm: float) -> float:
    first, step = _rise(profiles)
    cell = np.rint((distances - distances.min()) / step_mm).astype(int).ravel()
    weights = np.broadcast_to(np.square(step)[:, None], profiles.shape)
    total = np.bincount(cell, weights.ravel())
    filled = total > 0
    if not filled.any():
        return math.nan
    share = np.bincount(cell, ((profiles - first[:, None]) * step[:, None]).ravel())[filled] / total[filled]
    place = np.bincount(cell, (weights * distances).ravel())[filled] / total[filled]
    return _RISE_IN_QUARTILES * (_crossing(place, share, 0.75) + _crossing(-place[::-1], 1 - share[::-1], 0.75))


def _crossing(place: NDArray[np.float64], share: NDArray[np.float64], level: float) -> float:
    """Where the pooled edge first reaches `level`, going out from its middle."""
    reached = np.flatnonzero((share >= level) & (place >= 0))
    if not reached.size or reached[0] == 0:
        return math.nan
    pair = slice(reached[0] - 1, reached[0] + 1)
    return float(np.interp(level, share[pair], place[pair]))
