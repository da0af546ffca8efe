"""The detector in bands of rows, so that statistics of each pixel take bounded memory on any detector."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polytomo.runtime import MB
from polytomo.scan import Scan

MOST_VIEWS = 720  # Statistics of each pixel are taken from so many views at most, spread along the orbit.
BAND_PIXELS = 1 << 20  # in all bins
_MARGIN_ROWS = 4  # A pixel is judged against so many rows to each side.
_BLOCK_VALUES = 1 << 21
_BYTES_PER_BAND_PIXEL, _BYTES_PER_BLOCK_VALUE, _BYTES_PER_PIXEL = 150, 24, 16


class RowBand(NamedTuple):
    """`kept` are the detector's rows that are judged, and `read` adds their margins."""

    kept: range
    read: range

    @property
    def inner(self) -> slice:
        """The kept rows among those that are read."""
        return slice(self.kept.start - self.read.start, self.kept.stop - self.read.start)

    @property
    def on_detector(self) -> slice:
        return slice(self.kept.start, self.kept.stop)

    def blocks(self, scan: Scan, views: np.ndarray) -> Iterator[tuple[np.ndarray, int, int]]:
        """Gives the arguments of reads that cover the band in these views."""
        return scan.blocks(views, _BLOCK_VALUES, self.read)


def row_bands(scan: Scan, needed_rows: range) -> list[RowBand]:
    """Lists the bands that hold needed rows, and the middle one, by which later steps and the inspection judge.

    They are cut alike for any need, so a pixel gets the same verdict.
    """
    rows, count = scan.shape[2], -(-scan.shape[2] // _band_rows(scan))
    middle = range(rows // 2 - _MARGIN_ROWS, rows // 2 + _MARGIN_ROWS)
    edges = (np.arange(count + 1) * rows // count).tolist()
    return [
        RowBand(range(start, stop), range(max(0, start - _MARGIN_ROWS), min(rows, stop + _MARGIN_ROWS)))
        for start, stop in itertools.pairwise(edges)
        if any(start < wanted.stop and wanted.start < stop for wanted in (needed_rows, middle))
    ]


def bands_memory_mb(scan: Scan) -> float:
    """Gives the most memory that a pass over one band takes, with the maps of all pixels that it fills."""
    bins, views, rows, columns = scan.shape
    band = bins * min(rows, _band_rows(scan) + 2 * _MARGIN_ROWS) * columns
    block = min(max(_BLOCK_VALUES, band), views * band)
    return (
        _BYTES_PER_BAND_PIXEL * band + _BYTES_PER_BLOCK_VALUE * block + _BYTES_PER_PIXEL * bins * rows * columns
    ) / MB


def _band_rows(scan: Scan) -> int:
    return max(2 * _MARGIN_ROWS, BAND_PIXELS // (scan.bins * scan.shape[3]))
