"""Average whitened channels within each tissue, as slices stream past.

Voxels 1, 2, 4 and so on apart exchange a quarter of their difference, unless it is more than their noise explains.
What one gives the other takes, so sums are kept. Each voxel's variance is followed through the passes: the test
tightens as the noise falls, and stays lenient for a voxel that has found no like neighbours yet.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Planes = NDArray[Any]  # float32

_OVERLAP = 0.1


class Smoothed(NamedTuple):
    """Values (channel, y, x), the variance (y, x) that they began with, and the share left if the noise were white."""

    values: Planes
    loudness: Planes
    left: Planes


class Smoother:
    """For noise that is alike in all channels, and correlated over about `grain` voxels."""

    def __init__(self, shape: tuple[int, int, int], grain: float) -> None:
        self._grain = grain
        self._spacings = (1, 2, 4) if shape[0] >= 8 else (1, 2, 4, 8)  # a thin volume finds its voxels in the plane

    def variance(self, left: Planes) -> Planes:
        """Correlated noise starts to fall only once the average spans more than a grain."""
        return self._grain * left / (1 + (self._grain - 1) * left)

    def smooth(self, slices: Iterable[Smoothed]) -> Iterator[Smoothed]:
        passed = iter(slices)
        for spacing in self._spacings:
            passed = self._along_z(self._in_plane(passed, spacing), spacing)
        return passed

    def _in_plane(self, slices: Iterable[Smoothed], spacing: int) -> Iterator[Smoothed]:
        before = slice(None, -spacing)
        after = slice(spacing, None)
        whole = slice(None)
        for current in slices:
            for one, other in (((before, whole), (after, whole)), ((whole, before), (whole, after))):
                exchange = _Exchange(current)
                self._trade(exchange, one, exchange, other)
                current = exchange.outcome()
            yield current

    def _along_z(self, slices: Iterable[Smoothed], spacing: int) -> Iterator[Smoothed]:
        waiting: deque[_Exchange] = deque()
        for current in slices:
            waiting.append(_Exchange(current))
            if len(waiting) > spacing:
                self._trade(waiting[0], (), waiting[-1], ())
                yield waiting.popleft().outcome()
        yield from (exchange.outcome() for exchange in waiting)

    def _trade(self, one: "_Exchange", here: tuple[slice, ...], other: "_Exchange", there: tuple[slice, ...]) -> None:
        gap = other.start.values[:, *there] - one.start.values[:, *here]
        left_here = one.start.left[here]
        left_there = other.start.left[there]
        usual = len(gap) + 2 * math.sqrt(2 * len(gap))  # two deviations above the mean of a chi-square
        variance = (one.start.loudness[here] + other.start.loudness[there]) * self.variance(
            (left_here + left_there) / 2
        )
        surprise = np.einsum("cyx,cyx->yx", gap, gap) / (usual * variance)
        share = np.clip(2 - surprise, 0, 1) / 4
        gap *= share
        one.values[:, *here] += gap
        other.values[:, *there] -= gap
        one.take(here, share, left_there)
        other.take(there, share, left_here)


class _Exchange:
    """One slice during one pass."""

    def __init__(self, start: Smoothed) -> None:
        self.start = start
        self.values = start.values.copy()
        self._kept = np.ones_like(start.left)
        self._taken = np.zeros_like(start.left)

    def take(self, where: tuple[slice, ...], share: Planes, left: Planes) -> None:
        self._kept[where] -= share
        self._taken[where] += share * share * left

    def outcome(self) -> Smoothed:
        # Neighbours' earlier averages overlap, so a pass removes less than it would of independent noise.
        independent = np.square(self._kept) * self.start.left + self._taken
        return Smoothed(self.values, self.start.loudness, independent + _OVERLAP * (self.start.left - independent))
