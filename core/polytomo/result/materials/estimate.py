"""From noisy bins to amounts whose region means are right.

Three steps. The bins are whitened by the result's own noise, and averaged within each tissue. A wide, plain average
says which materials are present around a voxel. The voxel is then fitted, and a material that is not present around
it must earn its place: so trabecular bone, where no two voxels are alike, does not turn its noise into iodine.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, repeat

import numpy as np
from numpy.typing import NDArray

from polytomo.geometry import Grid
from polytomo.result.materials.smoothing import Planes, Smoother
from polytomo.result.materials.unmixing import Unmixer
from polytomo.result.metrics.noise import Noise

REACH = 7  # slices that an estimate looks ahead

# Charges for using a material, in variances: the square of how many deviations it must stand out by.
_CHARGE, _SURCHARGE, _CHARGE_AROUND = 2.0, 18.0, 9.0
_FULL_TRUST = 200  # how many times less variance the surroundings need for the whole surcharge
_CELL = 4
_SHRINKAGE = 0.25


class Estimator:
    """For a basis `matrix` (bin, material), and the `noise` of the bins."""

    def __init__(self, matrix: NDArray[np.float64], noise: Noise, grid: Grid) -> None:
        self._noisy = bool(np.all(noise.deviation > 0))
        whiten = _whitening(noise) if self._noisy else np.diag(1 / np.linalg.norm(matrix, axis=1).clip(min=1e-12))
        frame, whitened = np.linalg.qr(whiten @ matrix)
        self._project = (frame.T @ whiten).astype(np.float32)
        self._unmixer = Unmixer(whitened)
        self._smoother = Smoother(grid.shape, _grain(noise, grid) if self._noisy else 1.0)

    def amounts(self, slices: Iterable[Planes], denoise: bool) -> Iterator[Planes]:
        """Slices (material, y, x) for slices (bin, y, x). Without `denoise`, each voxel's own non-negative fit."""
        channels = (np.tensordot(self._project, planes, 1) for planes in slices)
        if not (denoise and self._noisy):
            yield from (self._unmixer.solve(values, np.zeros_like(values)) for values in channels)
            return
        for_voxels, for_cells = twice(channels)
        for voxels, around in zip(self._smoother.smooth(for_voxels), _surroundings(for_cells), strict=True):
            yield self._unmixer.solve(voxels.values, self._charges(voxels.left, *around))

    def _charges(self, left: Planes, around: Planes, left_around: float) -> Planes:
        """What each material costs in each voxel. The surroundings count as far as they are less noisy than it."""
        variance_around = self._smoother.variance(np.full_like(around, left_around))
        absent = self._unmixer.solve(around, _CHARGE_AROUND * variance_around) == 0
        absent = absent.repeat(_CELL, axis=1).repeat(_CELL, axis=2)[:, : left.shape[0], : left.shape[1]]
        trust = np.clip(left / left_around / _FULL_TRUST, 0, 1)
        return (_CHARGE + _SURCHARGE * trust * absent) * self._smoother.variance(left)


def twice(items: Iterable[Planes]) -> tuple[Iterator[Planes], Iterator[Planes]]:
    """As `itertools.tee`, which frees its items only 57 at a time: too many slices of a clinical volume."""
    source = iter(items)
    queues: tuple[deque[Planes], ...] = (deque(), deque())

    def follow(own: deque[Planes], other: deque[Planes]) -> Iterator[Planes]:
        while True:
            if own:
                yield own.popleft()
            elif (item := next(source, None)) is not None:
                other.append(item)
                yield item
            else:
                return

    return follow(*queues), follow(*queues[::-1])


def _whitening(noise: Noise) -> NDArray[np.float64]:
    """Correlations are trusted only in part: a direction with hardly any noise still has the basis's own errors."""
    covariance = (1 - _SHRINKAGE) * noise.covariance + _SHRINKAGE * np.diag(np.diag(noise.covariance))
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _grain(noise: Noise, grid: Grid) -> float:
    """Over how many voxels the noise is correlated: its spectrum's peak over the level of a white noise."""
    white = np.square(noise.deviation) * grid.voxel_mm[1] * grid.voxel_mm[2]
    in_plane = max(1.0, float((noise.power / white[:, None]).mean(axis=0).max()))
    return in_plane ** (1.5 if grid.shape[0] > 1 else 1)


def _surroundings(slices: Iterable[Planes]) -> Iterator[tuple[Planes, float]]:
    """Each slice's plain average over some fifteen voxels each way, in cells, and the share of variance left."""
    window: deque[Planes | None] = deque([None] * REACH, maxlen=2 * REACH + 1)
    for cells in chain(map(_cell_means, slices), repeat(None, REACH)):
        window.append(cells)
        if len(window) == window.maxlen and window[REACH] is not None:
            near = [(REACH + 1 - abs(index - REACH), one) for index, one in enumerate(window) if one is not None]
            weights = np.array([weight for weight, _ in near], np.float32)
            weights /= weights.sum()
            left = float(np.square(weights).sum()) * (3 / 8 / _CELL) ** 2
            yield np.tensordot(weights, np.array([one for _, one in near]), 1), left


def _cell_means(values: Planes) -> Planes:
    """Means over cells, blended 1:2:1 with their neighbours."""
    for axis in (1, 2):
        starts = np.arange(0, values.shape[axis], _CELL)
        counts = np.diff(starts, append=values.shape[axis]).astype(np.float32)
        means = np.moveaxis(np.add.reduceat(values, starts, axis), axis, -1) / counts
        padded = np.pad(means, [(0, 0), (0, 0), (1, 1)], mode="edge")
        values = np.moveaxis((padded[..., :-2] + 2 * means + padded[..., 2:]) / 4, -1, axis)
    return values
