"""Joining the tasks' pieces into whole images, and measuring how well they meet."""

from collections.abc import Iterator, Sequence

import numpy as np

from polytomo.monitor import Monitor
from polytomo.pipeline.piece import VOLUME, Piece
from polytomo.pipeline.plan import Plan


class Joiner:
    """Trims the pieces, and compares the slices on both sides of each cut, which two tasks have solved."""

    def __init__(self, plan: Plan, pieces: Sequence[Piece]) -> None:
        self._plan = plan
        self._pieces = pieces
        self._worst = 0.0
        self._object_sum = 0.0
        self._object_voxels = 0

    def kept(self, name: str, channels: int, monitor: Monitor) -> Iterator[np.ndarray]:
        """Yield an image's slices in rising z, a few at a time, as (channel, z, y, x)."""
        (bottom, top) = self._plan.slices
        waiting = dict[int, np.ndarray]()
        for task, piece in zip(self._plan.tasks, self._pieces, strict=True):
            start, stop = task.keep
            first = max(bottom, start - 1)
            earlier = waiting
            waiting = {}
            blocks = piece.blocks(name) if name in piece.images else self._zeros(channels, min(top, stop + 1) - first)
            for block in blocks:
                monitor.progress((first - bottom) / (top - bottom), "stitch")
                for index in range(first, first + block.shape[1]) if name == VOLUME else ():
                    if index in earlier:
                        self._compare(earlier[index], block[:, index - first])
                    if stop - 1 <= index and stop < top:
                        waiting[index] = block[:, index - first].copy()
                if (inside := block[:, max(0, start - first) : stop - first]).size:
                    if name == VOLUME:
                        self._weigh(inside[:, ::4, ::2, ::2].mean(axis=0))
                    yield inside
                first += block.shape[1]

    def seam_error(self) -> float | None:
        """Return the largest RMS difference between two tasks' versions of a slice, over the object's mean."""
        if len(self._pieces) == 1:
            return 0.0
        return self._worst * self._object_voxels / self._object_sum if self._object_sum > 0 else None

    def _zeros(self, channels: int, count: int) -> Iterator[np.ndarray]:
        """Stand in for the piece of a slab that no ray crosses."""
        return (np.zeros((channels, 1, *self._plan.grid.shape[1:]), np.float32) for _ in range(count))

    def _compare(self, one: np.ndarray, other: np.ndarray) -> None:
        self._worst = max(self._worst, float(np.sqrt(np.mean(np.square(one - other)))))

    def _weigh(self, values: np.ndarray) -> None:
        """Add to the object's mean. The object is what stands above half the mean of the field, air included."""
        dense = values > max(0.5 * values.mean(), 0)
        self._object_sum += float(values[dense].sum())
        self._object_voxels += int(dense.sum())
