"""A scan's stored rays for `prepare`, and a small sample of them that is held as it was stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polytomo.geometry import Orbit
from polytomo.scan import Block, Measurement, Scan

Convert = Callable[[np.ndarray, Block], Measurement]  # turns stored values into line integrals, in place
BLOCK_VALUES = 1 << 21  # that are read at once
_SAMPLE_VALUES = 400_000  # enough for 1% of a variance
_LEAST_VIEWS = 12
_VIEWS_PER_TURN = 36
_ROWS = 6
_GOLDEN = (5**0.5 - 1) / 2  # Steps of this share spread the sample's rows evenly over the detector.


@dataclass(frozen=True, eq=False)
class Sample:
    """A few rows each of some of a job's `views`, spread over the scan and over the detector."""

    scan: Scan
    views: np.ndarray

    @cached_property
    def block(self) -> Block:
        """Which rays the sample holds."""
        bins, _, rows, columns = self.scan.shape
        height = min(rows, _ROWS)
        views = self.views[Orbit.of(self.scan.geometry[self.views]).spread(_VIEWS_PER_TURN)]
        wanted = max(_LEAST_VIEWS, _SAMPLE_VALUES // (bins * height * columns))
        views = views[:: max(1, len(views) // wanted)]
        places = (0.5 + _GOLDEN * np.arange(len(views))) % 1
        return Block(views, (places * (rows - height + 1)).astype(np.int64), height)

    @cached_property
    def stored(self) -> np.ndarray:
        """The sample's values as the scan stores them. Do not write to them."""
        return self.read(self.block)

    def measured(self, convert: Convert) -> Measurement:
        """Return the sample's line integrals."""
        return convert(self.stored.copy(), self.block)

    def read(self, block: Block) -> np.ndarray:
        """Return any block's stored values. A scan that fits in one block is read only once, however often it asks."""
        if math.prod(self.scan.shape) > BLOCK_VALUES:
            return self.scan.stored(block)
        rows = block.first_row[:, None] + np.arange(block.rows)
        return np.ascontiguousarray(self._whole[:, block.views[:, None], rows])

    @cached_property
    def _whole(self) -> np.ndarray:
        _, views, rows, _ = self.scan.shape
        return self.scan.stored(Block(np.arange(views), np.zeros(views, np.int64), rows))
