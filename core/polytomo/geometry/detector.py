"""A detector's pixels in the scanner's frame: u across the beam, w towards the source, h up."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from polytomo.geometry.grid import centred

U, W, H = range(3)


@dataclass(frozen=True)
class Tile:
    """A flat chip. Yaw turns its higher columns towards the source, and roll raises them.

    Without `rows` it has all the detector's. `border_pixel_mm` holds the height of its first and last row and the width
    of its first and last column. They grow outwards, so the pixels between them keep their places.
    """

    columns: int
    center_mm: tuple[float, float]
    yaw_deg: float = 0.0
    height_mm: float = 0.0
    roll_deg: float = 0.0
    rows: int | None = None
    border_pixel_mm: tuple[float, float] | None = None

    def moved(self, by: np.ndarray) -> "Tile":
        """Return the tile with (u, w, h) added to its place."""
        u, w, h = (np.array([*self.center_mm, self.height_mm]) + by).tolist()
        return replace(self, center_mm=(u, w), height_mm=h)


class Band(NamedTuple):
    """Evenly spaced rows of a detector, from `first_row` on, as a detector of their own."""

    first_row: int
    detector: "Detector"


@dataclass(frozen=True)
class Detector:
    """A flat, curved or tiled detector.

    `pixel_mm` and `offset_mm` run (row, column). `radius_mm` is that of an arc, and `Geometry` fills it in. Tiles fill
    the columns of the first rows, and then those of the next. The whole is turned about its centre by `roll_deg`,
    `tilt_deg` and `slant_deg`, in this order and about the scanner's axes.

    Gaps between rows of chips and tall border pixels make the rows uneven. Only the `bands` are exact then, and
    `centres` and `row_steps` spread the rows evenly between the first and the last.
    """

    rows: int
    columns: int
    pixel_mm: tuple[float, float]
    shape: Literal["flat", "arc", "tiled"] = "flat"
    offset_mm: tuple[float, float] = (0.0, 0.0)
    tiles: tuple[Tile, ...] = ()
    radius_mm: float = 0.0
    roll_deg: float = 0.0
    tilt_deg: float = 0.0
    slant_deg: float = 0.0

    def to_json(self) -> dict[str, Any]:
        """Return the scan format's `geometry.detector`."""
        keys = "shape", "pixel_mm", "offset_mm", "roll_deg", "tilt_deg", "slant_deg"
        described = {key: getattr(self, key) for key in keys if getattr(self, key)}
        tiles = [{key: value for key, value in asdict(tile).items() if value is not None} for tile in self.tiles]
        return described | {"tiles": tiles} if tiles else described

    @cached_property
    def centres(self) -> np.ndarray:
        """(column, uwh): where each column is at half its height."""
        if not self.even:
            return (self.row_places(0) + self.row_places(self.rows - 1)) / 2
        if self.shape == "tiled":
            return self.turned(np.concatenate([self._tile_centres(tile) for tile in self.tiles]) + self._centre)
        return self.turned(self._along_row(centred(self.columns) * self.pixel_mm[1]))

    @cached_property
    def row_steps(self) -> np.ndarray:
        """(column, uwh): from one row to the next in each column."""
        if not self.even:
            return (self.row_places(self.rows - 1) - self.row_places(0)) / (self.rows - 1)
        upward = [axes(tile)[1] for tile in self.tiles] or [np.eye(3)[H]]
        widths = [tile.columns for tile in self.tiles] or [self.columns]
        return np.repeat(upward, widths, axis=0) * self.pixel_mm[0] @ self.turn

    @cached_property
    def turn(self) -> np.ndarray:
        """The matrix that rolls, tilts and slants row vectors (u, w, h)."""
        return _rotation(U, H, self.roll_deg) @ _rotation(H, W, self.tilt_deg) @ _rotation(U, W, self.slant_deg)

    @property
    def is_turned(self) -> bool:
        return bool(self.roll_deg or self.tilt_deg or self.slant_deg)

    def turned(self, points: np.ndarray) -> np.ndarray:
        """Return where the detector's turn takes points (…, uwh)."""
        return (points - self._centre) @ self.turn + self._centre if self.is_turned else points

    @cached_property
    def chip_rows(self) -> tuple[tuple[Tile, ...], ...]:
        """The tiles, in runs that each fill the columns."""
        filled = np.cumsum([tile.columns for tile in self.tiles]) % self.columns == 0
        return tuple(self.tiles[start:stop] for start, stop in pairwise([0, *(np.flatnonzero(filled) + 1)]))

    @cached_property
    def tile_of_pixel(self) -> np.ndarray:
        """(row, column): the index of each pixel's tile, or zero if there are no tiles."""
        owners = np.zeros((self.rows, self.columns), np.int32)
        row = index = 0
        for tiles in self.chip_rows:
            owners[row:] = index + np.repeat(np.arange(len(tiles)), [tile.columns for tile in tiles])
            row += tiles[0].rows or self.rows
            index += len(tiles)
        return owners

    @cached_property
    def even(self) -> bool:
        """Whether each column's rows are evenly spaced along one line."""
        return len(self.chip_rows) < 2 and not self._has_tall_borders(self.tiles, self.rows)

    @property
    def bands(self) -> tuple[Band, ...]:
        """The runs of evenly spaced rows: a row of chips, or a tall border of one."""
        return (Band(0, self),) if self.even else self._uneven_bands

    @cached_property
    def unevenness(self) -> float:
        """The most by which `centres` and `row_steps` misplace any ray of a pixel in height, in rows."""
        ends = [row for first, band in self.bands for row in (first, first + band.rows - 1)]
        errors = [self.row_places(row) - self.centres - (row - (self.rows - 1) / 2) * self.row_steps for row in ends]
        tallest = max((tile.border_pixel_mm[0] for tile in self.tiles if tile.border_pixel_mm), default=0)
        overhang = max(0, tallest - self.pixel_mm[0]) / 2
        return float((np.abs(np.array(errors)[..., H]).max() + overhang) / self.pixel_mm[0])

    def row_places(self, row: int) -> np.ndarray:
        """Return (column, uwh): exactly where the pixels of one row are."""
        first, band = next(band for band in reversed(self.bands) if band.first_row <= row)
        return band.centres + (row - first - (band.rows - 1) / 2) * band.row_steps

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return (point, uwh) for fractional indices (point,) that lie within a chip."""
        places = np.empty((len(rows), 3))
        for first, band in self.bands:
            own = rows >= (first - 0.5 if first else -np.inf)
            lines = np.c_[band.centres, band.row_steps].T
            along = np.stack([np.interp(columns[own], np.arange(self.columns), line) for line in lines], axis=1)
            places[own] = along[:, :3] + (rows[own, None] - first - (band.rows - 1) / 2) * along[:, 3:]
        return places

    @cached_property
    def _uneven_bands(self) -> tuple[Band, ...]:
        bands = []
        first_row = 0
        for tiles in self.chip_rows:
            rows = tiles[0].rows or self.rows
            cuts = sorted({0, 1, rows - 1, rows}) if self._has_tall_borders(tiles, rows) else [0, rows]
            for start, stop in pairwise(cuts):
                parts = tuple(self._tile_rows(tile, rows, start, stop) for tile in tiles)
                bands.append(Band(first_row + start, replace(self, rows=stop - start, tiles=parts)))
            first_row += rows
        return tuple(bands)

    def _has_tall_borders(self, tiles: tuple[Tile, ...], rows: int) -> bool:
        return rows > 1 and any((tile.border_pixel_mm or self.pixel_mm)[0] != self.pixel_mm[0] for tile in tiles)

    def _tile_rows(self, tile: Tile, rows: int, start: int, stop: int) -> Tile:
        """Return some evenly spaced ones of a tile's `rows` as a tile."""
        border = tile.border_pixel_mm or self.pixel_mm
        height = _pixel_places(rows, self.pixel_mm[0], border[0])[start:stop].mean()
        tile = replace(tile.moved(height * axes(tile)[1]), rows=None)
        if tile.border_pixel_mm and start > 0 and stop < rows:
            return replace(tile, border_pixel_mm=(self.pixel_mm[0], border[1]))
        return tile

    def _tile_centres(self, tile: Tile) -> np.ndarray:
        along = _pixel_places(tile.columns, self.pixel_mm[1], (tile.border_pixel_mm or self.pixel_mm)[1])
        return np.array([*tile.center_mm, tile.height_mm]) + along[:, None] * axes(tile)[0]

    @cached_property
    def _centre(self) -> np.ndarray:
        return self._along_row(np.zeros(1))[0]

    def _along_row(self, along_mm: np.ndarray) -> np.ndarray:
        """Return (point, uwh) at these distances from the centre of the middle row, before the detector is turned."""
        along = along_mm + self.offset_mm[1]
        height = np.full_like(along, self.offset_mm[0])
        if self.shape != "arc":
            return np.stack([along, np.zeros_like(along), height], axis=1)
        angle = along / self.radius_mm
        return np.stack([self.radius_mm * np.sin(angle), self.radius_mm * (1 - np.cos(angle)), height], axis=1)


def axes(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Return unit vectors, as uwh, along a tile's rows and up its columns, before the whole detector is turned."""
    turn = _rotation(U, H, tile.roll_deg) @ _rotation(U, W, tile.yaw_deg)
    return turn[U], turn[H]


def _rotation(start: int, towards: int, degrees: float) -> np.ndarray:
    """Return the matrix for row vectors that turns one axis towards another."""
    matrix = np.eye(3)
    angle = np.radians(degrees)
    matrix[start, start] = matrix[towards, towards] = np.cos(angle)
    matrix[start, towards] = np.sin(angle)
    matrix[towards, start] = -np.sin(angle)
    return matrix


def _pixel_places(count: int, pixel_mm: float, border_mm: float) -> np.ndarray:
    """Return the centres of a chip's pixels along one of its sides, of which the first and last have another size."""
    places = centred(count) * pixel_mm
    places[0] -= (border_mm - pixel_mm) / 2
    places[-1] += (border_mm - pixel_mm) / 2
    return places
