"""A box of voxels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


def centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


@dataclass(frozen=True)
class Grid:
    """A box of voxels. All three fields run (z, y, x). Indices rise with the coordinate."""

    shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    center_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for name, kind in (("shape", int), ("voxel_mm", float), ("center_mm", float)):
            object.__setattr__(self, name, tuple(kind(value) for value in getattr(self, name)))

    @classmethod
    def of(cls, shape: Sequence[int], voxel_mm: Sequence[float], center_mm: Sequence[float] = (0, 0, 0)) -> "Grid":
        """Make a grid from any three sequences, such as arrays."""
        return cls(shape, voxel_mm, center_mm)  # type: ignore[arg-type]

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Grid":
        return cls.of(fields["shape"], fields["voxel_mm"], fields.get("center_mm") or (0, 0, 0))

    def to_json(self) -> dict[str, list[Any]]:
        return {"shape": list(self.shape), "voxel_mm": list(self.voxel_mm), "center_mm": list(self.center_mm)}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def origin_mm(self) -> tuple[float, ...]:
        """The centre of voxel (0, 0, 0)."""
        return tuple(c - (n - 1) / 2 * v for n, v, c in zip(self.shape, self.voxel_mm, self.center_mm, strict=True))

    def coordinates(self, axis: int) -> np.ndarray:
        """Voxel centres along axis 0 (z), 1 (y) or 2 (x)."""
        return centred(self.shape[axis]) * self.voxel_mm[axis] + self.center_mm[axis]

    def bounds(self, axis: int) -> tuple[float, float]:
        """The outer faces along an axis."""
        half = self.shape[axis] * self.voxel_mm[axis] / 2
        return self.center_mm[axis] - half, self.center_mm[axis] + half

    def window(self, starts: Sequence[int], stops: Sequence[int]) -> "Grid":
        """The same lattice between these indices, which may lie beyond this grid."""
        first, last = np.asarray(starts), np.asarray(stops) - 1
        center = np.asarray(self.origin_mm) + (first + last) / 2 * self.voxel_mm
        return Grid.of((last - first + 1).tolist(), self.voxel_mm, center.tolist())

    def slab(self, start: int, stop: int) -> "Grid":
        return self.window((start, 0, 0), (stop, *self.shape[1:]))

    def coarsened(self, factors: Sequence[int]) -> "Grid":
        """Voxels merged in blocks from index 0 on; a last block that is not full overhangs."""
        blocks = np.asarray(factors)
        shape = -(-np.asarray(self.shape) // blocks)
        covered = self.window((0, 0, 0), (shape * blocks).tolist())
        return Grid.of(shape.tolist(), (blocks * self.voxel_mm).tolist(), covered.center_mm)

    def refined(self, factors: Sequence[int]) -> "Grid":
        """The same box with each voxel split."""
        parts = np.asarray(factors)
        return Grid.of((parts * self.shape).tolist(), (np.asarray(self.voxel_mm) / parts).tolist(), self.center_mm)
