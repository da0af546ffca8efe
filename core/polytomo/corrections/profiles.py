"""Profiles along the detector's rows: a few bands of rows of each view, each averaged to one row."""

import numpy as np

from polytomo.corrections.step import Corrections
from polytomo.scan import Scan

BAND_ROWS = 8  # They cut the noise to a third, and are few enough to lie in one stored chunk or two.
_VALUES_AT_ONCE = 1 << 22


def bands(scan: Scan) -> tuple[list[int], int]:
    """Gives the first rows of the bands, and their height: the middle one, and on a tall detector one to each side."""
    rows = scan.shape[2]
    height = min(rows, BAND_ROWS)
    centres = [1 / 2] if rows < 3 * height else [1 / 2, 1 / 6, 5 / 6]
    return [round(centre * rows - height / 2) for centre in centres], height


def view_groups(scan: Scan, views: np.ndarray) -> list[np.ndarray]:
    """Splits views into groups of which one band can be read at once."""
    step = max(1, _VALUES_AT_ONCE // (scan.bins * BAND_ROWS * scan.shape[3]))
    return [views[start : start + step] for start in range(0, len(views), step)]


def row_profiles(scan: Scan, found: Corrections, views: np.ndarray) -> np.ndarray:
    """Gives the mean line integrals as (bin, view, band, column), with NaN where no ray is valid."""
    first_rows, height = bands(scan)

    def profile(some: np.ndarray, first_row: int) -> np.ndarray:
        measured = found.read(scan, some, first_row, height)
        return ratio(measured.values.sum(axis=2), measured.valid.sum(axis=2, dtype=np.float32))

    groups = [np.stack([profile(some, row) for row in first_rows], axis=2) for some in view_groups(scan, views)]
    return np.concatenate(groups, axis=1)


def bin_weights(scan: Scan) -> np.ndarray:
    """Gives each bin's typical open-beam count, or ones where the signal is not counts."""
    flat_field = scan.flat_field
    return np.ones(scan.bins) if flat_field.open_beam is None else flat_field.typical_open_beam


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Divides, and gives NaN where the count is zero."""
    return total / np.where(count > 0, count, np.nan)


def weighted_mean(values: np.ndarray, weights: np.ndarray | float, axis: int | tuple[int, ...]) -> np.ndarray:
    """Averages the finite values along `axis`. It gives NaN, and no warning, where there are none."""
    weights = np.where(np.isfinite(values), weights, 0)
    return ratio((np.where(weights > 0, values, 0) * weights).sum(axis=axis), weights.sum(axis=axis))
