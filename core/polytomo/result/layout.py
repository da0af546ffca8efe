"""The levels of an image, their chunks and shards, and the OME-Zarr metadata that describes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polytomo.geometry import Grid

FORMAT_VERSION = 1
AXES = ("c", "z", "y", "x")

_CHUNK_SIDE = 32  # cubes, so that a slice costs the same on every axis
_WIDEST_CHUNK = 256
_SHARD_VOXELS = 32 * 512 * 512
_COARSEST_SIDE = 96


@dataclass(frozen=True)
class Level:
    """One resolution of an image. `factors` is how many voxels of the level before it each of its own averages."""

    grid: Grid
    factors: tuple[int, ...] = (1, 1, 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.grid.shape

    @property
    def chunk(self) -> tuple[int, int, int]:
        depth = _even_part(self.shape[0], _CHUNK_SIDE)
        side = min(_WIDEST_CHUNK, math.isqrt(_CHUNK_SIDE**3 // depth))
        return depth, _even_part(self.shape[1], side), _even_part(self.shape[2], side)

    @property
    def shard(self) -> tuple[int, int, int]:
        """The shape of a shard. It is one chunk deep, so that a writer holds few slices."""
        depth, height, width = self.chunk
        side = math.isqrt(_SHARD_VOXELS // depth)
        rows = _even_part(math.ceil(self.shape[1] / height), side // height)
        columns = _even_part(math.ceil(self.shape[2] / width), side // width)
        return depth, rows * height, columns * width

    def coarser(self) -> "Level":
        """The next level, which halves the finest axes. Thick slices are merged only once voxels are near cubes."""
        axes = list(zip(self.shape, self.grid.voxel_mm, strict=True))
        finest = min(voxel for n, voxel in axes if n > 1)
        factors = tuple(2 if n > 1 and voxel < 2 * finest else 1 for n, voxel in axes)
        return Level(self.grid.coarsened(factors), factors)


def pyramid(grid: Grid) -> list[Level]:
    """The levels of an image: full resolution, then at least one coarser level, down to a thumbnail."""
    levels = [Level(grid)]
    while max(levels[-1].shape) > (_COARSEST_SIDE if len(levels) > 1 else 1):
        levels.append(levels[-1].coarser())
    return levels


def ome_metadata(levels: Sequence[Level]) -> dict[str, Any]:
    """The value of the group's `ome` attribute."""
    axes = [{"name": "c", "type": "channel"}] + [{"name": a, "type": "space", "unit": "millimeter"} for a in AXES[1:]]
    datasets = [
        {
            "path": str(index),
            "coordinateTransformations": [
                {"type": "scale", "scale": [1.0, *level.grid.voxel_mm]},
                {"type": "translation", "translation": [0.0, *level.grid.origin_mm]},
            ],
        }
        for index, level in enumerate(levels)
    ]
    return {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets, "type": "mean"}]}


def grid_of(ome: dict[str, Any], shape: Sequence[int]) -> Grid:
    """The full-resolution grid that an `ome` attribute describes."""
    scale, translation = ome["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    voxel_mm, first_mm = scale["scale"][1:], translation["translation"][1:]
    center = [round(first + voxel * (n - 1) / 2, 12) for n, voxel, first in zip(shape, voxel_mm, first_mm, strict=True)]
    return Grid.of(shape, voxel_mm, center)


def _even_part(length: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most` that cover `length`: the last one needs little padding."""
    return math.ceil(length / math.ceil(length / most))
