"""A block of a scan's rays on its way from the reader to the data term: as counts, and then as line integrals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

CACHED_VALUES = 1 << 18  # So many values stay in the processor's cache from one pass over them to the next.


@dataclass(frozen=True, eq=False)
class Block:
    """Which rays an array of (bin, view, row, column) holds: `rows` rows of each view, from its `first_row` on."""

    views: np.ndarray  # (view,): indices into the scan
    first_row: np.ndarray  # (view,)
    rows: int

    @cached_property
    def same_rows(self) -> bool:
        """Whether all views hold the same rows of the detector."""
        return bool((self.first_row == self.first_row[:1]).all())

    def per_pixel(self, array: np.ndarray) -> np.ndarray:
        """Cuts an array of (…, detector row, column) to one that broadcasts against (…, view, row, column)."""
        if self.same_rows:
            start = int(self.first_row[0]) if len(self.first_row) else 0
            return array[..., None, start : start + self.rows, :]
        return array[..., self.first_row[:, None] + np.arange(self.rows), :]

    def per_view(self, array: np.ndarray) -> np.ndarray:
        """Cuts an array of (…, the scan's view) to one that broadcasts against (…, view, row, column)."""
        return array[..., self.views, None, None]

    def __getitem__(self, part: slice) -> "Block":
        return Block(self.views[part], self.first_row[part], self.rows)


@dataclass
class PhotonCounts:
    """Rays before the logarithm, as float32 (bin, view, row, column).

    The dark is subtracted and threshold counters are split into bins, so noise can make a count negative. Counts are
    finite even where they are not `valid`.
    """

    counts: np.ndarray
    flat: np.ndarray  # The counts expected with no object. It broadcasts to `counts`, and is shared: never write to it.
    valid: np.ndarray
    whole: bool  # Whether the detector counted whole photons.


@dataclass
class Measurement:
    """Rays after the logarithm, as (bin, view, row, column), with the counts that they came from."""

    values: np.ndarray  # float32 line integrals; 0 where not `valid`
    valid: np.ndarray
    open_beam: np.ndarray | None  # The flat, as in `PhotonCounts`. None unless the signal is counts.
    counts: np.ndarray | None = None  # As in `PhotonCounts`, but 0 where not `valid`. Kept only on request.
    whole: bool = False  # Whether the detector counted whole photons, so that the logarithm is of counts + ½.


def view_parts(shape: tuple[int, ...]) -> list[slice]:
    """Splits the views of (bin, view, row, column) into runs that fit in the processor's cache."""
    bins, views, rows, columns = shape
    step = max(1, CACHED_VALUES // (bins * rows * columns))
    return [slice(start, start + step) for start in range(0, views, step)]
