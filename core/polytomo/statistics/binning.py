"""Rays with their pixels binned into cells: small enough to be held, and to be corrected and reconstructed at will."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from polytomo.geometry import Geometry
from polytomo.geometry.merging import merge_pixels
from polytomo.imaging.means import ratio
from polytomo.scan import Block, Measurement
from polytomo.scan.reading import RayCorrection


@dataclass(frozen=True, eq=False)
class Cells(Block):
    """Some views' cells of `height` rows by `width` columns. A correction treats them as it does a block of rays."""

    row_starts: np.ndarray  # (cell row,)
    height: int
    columns: np.ndarray  # the detector's columns that lie in a cell: those left over at the end of a tile do not
    width: int

    @classmethod
    def of(cls, geometry: Geometry, views: np.ndarray, row_starts: np.ndarray, height: int, width: int) -> "Cells":
        """Lay out cells that begin at these rows. They are at most `width` wide, and span no two chips."""
        merged = merge_pixels(geometry.detector, 1, width)
        return cls(views, np.zeros_like(views), len(row_starts), row_starts, height, merged.columns, merged.across)

    @classmethod
    def filling(cls, geometry: Geometry, views: np.ndarray, rows: range, height: int, width: int) -> "Cells":
        """Lay out the pixels of the merged detector that lie in `rows`. They are lower if none would fit there."""
        merged = merge_pixels(geometry.detector, height, width)
        starts = merged.rows[:: merged.up] - geometry.first_row[0]
        inside = np.flatnonzero((starts >= rows.start) & (starts + merged.up <= rows.stop))
        if not len(inside):
            return cls.filling(geometry, views, rows, merged.up // 2, width)
        first_row = np.full(len(views), inside[0])
        return cls(views, first_row, len(inside), starts[inside], merged.up, merged.columns, merged.across)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of views, cell rows and cell columns."""
        return len(self.views), self.rows, len(self.columns) // self.width

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def per_pixel(self, array: np.ndarray) -> np.ndarray:
        """Return each cell's mean of (…, row, column). For a mask, return whether any of its pixels is marked."""
        rows = array[..., self.row_starts[:, None] + np.arange(self.height), :]
        means = self._along_rows(rows.sum(axis=-2, dtype=np.float32))[..., None, :, :] / (self.height * self.width)
        return means > 0 if array.dtype == bool else means

    def add(self, measured: Measurement, block: Block, totals: np.ndarray) -> None:
        """Add a block of rays to `totals`, which is (sum | count, bin, view, cell row, cell column)."""
        _, sources, targets = np.intersect1d(block.views, self.views, assume_unique=True, return_indices=True)
        starts = self.row_starts - block.first_row[0]
        for row in np.flatnonzero((starts < block.rows) & (starts + self.height > 0) & (len(sources) > 0)):
            rows = slice(max(starts[row], 0), starts[row] + self.height)
            for total, rays in zip(totals, (measured.values, measured.valid), strict=True):
                total[:, targets, row] += self._along_rows(rays[:, sources, rows].sum(axis=2, dtype=np.float32))

    def geometry(self, scanner: Geometry) -> Geometry:
        """Return the geometry of cells that `filling` laid out, given that of all views."""
        detector = scanner.detector
        if self.height * self.width > 1:
            detector = merge_pixels(detector, self.height, self.width).detector
        return replace(scanner[self.views], detector=detector, first_row=self.first_row, rows=self.rows)

    def _along_rows(self, values: np.ndarray) -> np.ndarray:
        kept = values if len(self.columns) == values.shape[-1] else values[..., self.columns]
        return np.asarray(
            sum((kept[..., offset :: self.width] for offset in range(1, self.width)), kept[..., :: self.width])
        )


@dataclass(frozen=True, eq=False)
class Binned:
    """The mean line integral of each cell as (bin, view, cell row, cell column), with NaN where most rays lack one."""

    cells: Cells
    values: np.ndarray

    @classmethod
    def of(cls, cells: Cells, totals: np.ndarray) -> "Binned":
        """Return the means of what `Cells.add` summed."""
        sums, counts = totals
        return cls(cells, ratio(sums, counts * (2 * counts >= cells.height * cells.width)))

    def corrected(self, steps: Iterable[RayCorrection]) -> "Binned":
        """Return the cells as these steps leave them."""
        measured = Measurement(np.nan_to_num(self.values), np.isfinite(self.values), None)
        for step in steps:
            step.mask(measured.valid, self.cells)
            step.apply_to_line_integrals(measured, self.cells)
        return Binned(self.cells, np.where(measured.valid, measured.values, np.float32(np.nan)))

    def without(self, pixels: np.ndarray) -> "Binned":
        """Leave out the cells that hold any of the marked pixels (bin, row, column)."""
        return Binned(self.cells, np.where(self.cells.per_pixel(pixels), np.float32(np.nan), self.values))
