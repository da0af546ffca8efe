"""A detector's pixels in its own frame: u along the rows, w towards the source, h up."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from polytomo.geometry.grid import centred


@dataclass(frozen=True)
class Tile:
    """A flat chip. Yaw turns its higher columns towards the source, and roll raises them."""

    columns: int
    center_mm: tuple[float, float]
    yaw_deg: float = 0.0
    height_mm: float = 0.0
    roll_deg: float = 0.0


@dataclass(frozen=True)
class Detector:
    """A flat, curved or tiled detector.

    `pixel_mm` and `offset_mm` run (row, column). `radius_mm` is that of an arc, and `Geometry` fills it in.
    """

    rows: int
    columns: int
    pixel_mm: tuple[float, float]
    shape: Literal["flat", "arc", "tiled"] = "flat"
    offset_mm: tuple[float, float] = (0.0, 0.0)
    tiles: tuple[Tile, ...] = ()
    radius_mm: float = 0.0

    @cached_property
    def centres(self) -> np.ndarray:
        """(column, uwh): where each column is at half its height."""
        row_offset, column_offset = self.offset_mm
        if self.shape == "tiled":
            offset = np.array([column_offset, 0, row_offset])
            return np.concatenate([self._tile_centres(tile) for tile in self.tiles]) + offset
        along = centred(self.columns) * self.pixel_mm[1] + column_offset
        height = np.full(self.columns, float(row_offset))
        if self.shape == "flat":
            return np.stack([along, np.zeros(self.columns), height], axis=1)
        angle = along / self.radius_mm
        return np.stack([self.radius_mm * np.sin(angle), self.radius_mm * (1 - np.cos(angle)), height], axis=1)

    @cached_property
    def row_steps(self) -> np.ndarray:
        """(column, uwh): from one row to the next in each column."""
        if self.shape != "tiled":
            return np.tile([0.0, 0.0, self.pixel_mm[0]], (self.columns, 1))
        return np.concatenate([np.tile(axes(tile)[1] * self.pixel_mm[0], (tile.columns, 1)) for tile in self.tiles])

    def _tile_centres(self, tile: Tile) -> np.ndarray:
        along = centred(tile.columns) * self.pixel_mm[1]
        return np.array([*tile.center_mm, tile.height_mm]) + along[:, None] * axes(tile)[0]


def axes(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors, as uwh, along a tile's rows and up its columns."""
    yaw, roll = np.radians([tile.yaw_deg, tile.roll_deg])
    level, up = np.array([np.cos(yaw), np.sin(yaw), 0.0]), np.array([0.0, 0.0, 1.0])
    return np.cos(roll) * level + np.sin(roll) * up, np.cos(roll) * up - np.sin(roll) * level
