"""From noisy bins to amounts whose region means are right.

Three steps. The bins are whitened by the result's own noise, and averaged within each tissue. A wide, plain average
says which materials are present around a voxel. The voxel is then fitted, and a material that is not present around
it must earn its place: so trabecular bone, where no two voxels are alike, does not turn its noise into iodine.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from polytomo.geometry import Grid
from polytomo.imaging.means import block_means
from polytomo.materials.smoothing import Planes, Smoothed, Smoother
from polytomo.materials.unmixing import Unmixer
from polytomo.result.metrics.noise import Noise

Item = TypeVar("Item")

REACH = 7  # slices that an estimate looks ahead

# Charges for using a material, in variances: the square of how many deviations it must stand out by.
_CHARGE = 2.0
_SURCHARGE = 18.0
_CHARGE_AROUND = 9.0
_FULL_TRUST = 200  # how many times less variance the surroundings need for the whole surcharge
_CELL = 4
_SHRINKAGE = 0.25
_LOUDEST = 16.0  # times plain tissue's variance


class Estimator:
    """For a basis `matrix` (bin, material), and the `noise` of the bins in plain tissue."""

    def __init__(self, matrix: NDArray[np.float64], noise: Noise, grid: Grid) -> None:
        self._noisy = bool(np.all(noise.deviation > 0))
        whiten = _whitening(noise) if self._noisy else np.diag(1 / np.linalg.norm(matrix, axis=1).clip(min=1e-12))
        lengths = np.linalg.norm(whiten @ matrix, axis=0)
        self._project = (np.linalg.svd(whiten @ matrix / lengths, full_matrices=False)[0].T @ whiten).astype(np.float32)
        self._whitened_basis = (self._project @ matrix).astype(np.float32)
        self._inverse = np.linalg.inv(self._project @ matrix).astype(np.float32)
        self._unmixer = Unmixer(self._project @ matrix)
        self._smoother = Smoother(grid.shape, _grain(noise, grid) if self._noisy else 1.0)
        self._usual_roughness = float(_roughness(self._project[-1], noise.patches).mean()) if self._noisy else 1.0

    def amounts(self, slices: Iterable[Planes], denoise: bool) -> Iterator[tuple[Planes, Planes]]:
        """Yield the unclipped amounts (material, y, x) of slices (bin, y, x), and what using each material costs."""
        if not (denoise and self._noisy):
            amounts = (np.tensordot(self._inverse @ self._project, planes, 1) for planes in slices)
            yield from ((values, np.zeros_like(values)) for values in amounts)
            return
        for_voxels, for_cells = twice(map(self._whitened, slices))
        around = _surroundings(np.concatenate([raw.values, raw.loudness[None]]) for raw in for_cells)
        for voxels, (means, left) in zip(self._smoother.smooth(for_voxels), around, strict=True):
            yield np.tensordot(self._inverse, voxels.values, 1), self._charges(voxels, means[:-1], means[-1], left)

    def without_negatives(self, amounts: Planes, charges: Planes) -> Planes:
        return self._unmixer.solve(np.tensordot(self._whitened_basis, amounts, 1), charges)

    def _whitened(self, planes: Planes) -> Smoothed:
        """Noise is louder in and behind bone. The weakest channel holds little else, and so tells by how much."""
        rough = _cell_means(np.pad(_roughness(self._project[-1], planes)[None], [(0, 0), (0, 1), (0, 1)], "edge"))
        loudness = _each_voxel(np.square(rough / max(self._usual_roughness, 1e-6)).clip(1, _LOUDEST), planes.shape)[0]
        return Smoothed(np.tensordot(self._project, planes, 1), loudness, np.ones_like(loudness))

    def _charges(self, voxels: Smoothed, around: Planes, loudness: Planes, left: float) -> Planes:
        """What each material costs in each voxel. The surroundings count as far as they are less noisy than it."""
        variance_around = loudness * self._smoother.variance(np.full_like(around, left))
        absent = _each_voxel(self._unmixer.solve(around, _CHARGE_AROUND * variance_around), voxels.values.shape) == 0
        trust = np.clip(voxels.left / left / _FULL_TRUST, 0, 1)
        return (_CHARGE + _SURCHARGE * trust * absent) * voxels.loudness * self._smoother.variance(voxels.left)


def twice(items: Iterable[Item]) -> tuple[Iterator[Item], Iterator[Item]]:
    """As `itertools.tee`, which frees its items only 57 at a time: too many slices of a clinical volume."""
    source = iter(items)
    queues: tuple[deque[Item], deque[Item]] = (deque(), deque())

    def follow(own: deque[Item], other: deque[Item]) -> Iterator[Item]:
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


def _roughness(weights: Planes, planes: Planes) -> Planes:
    """The size of the mixed second difference of a weighted sum of the bins, which a straight edge hardly moves."""
    return np.abs(np.diff(np.diff(np.tensordot(weights, planes, 1), axis=-1), axis=-2))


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
    means: np.ndarray = np.pad(block_means(values, (_CELL, _CELL)), [(0, 0), (1, 1), (1, 1)], mode="edge")
    means = (means[:, :-2] + 2 * means[:, 1:-1] + means[:, 2:]) / 4
    return (means[..., :-2] + 2 * means[..., 1:-1] + means[..., 2:]) / 4


def _each_voxel(cells: Planes, shape: tuple[int, ...]) -> Planes:
    return cells.repeat(_CELL, axis=1).repeat(_CELL, axis=2)[:, : shape[1], : shape[2]]
