"""Values for rays that have none. Filters need them; the data term gives those rays no weight."""

import numba
import numpy as np


def fill_gaps(values: np.ndarray, valid: np.ndarray, order: np.ndarray) -> None:
    """Interpolates (bin, view, row, column) in place: along rows, across empty rows, and across empty views.

    `order` is each view's place along the trajectory.
    """
    if valid.all():
        return
    for sinogram, usable in zip(values, np.broadcast_to(valid, values.shape), strict=True):
        _fill(sinogram, np.ascontiguousarray(usable), np.argsort(order))


@numba.njit(nogil=True, cache=True)
def _fill(values: np.ndarray, valid: np.ndarray, sequence: np.ndarray) -> None:
    views, rows, columns = values.shape
    view_has = np.zeros(views, np.bool_)
    row_has, along_rows, along_columns = np.zeros(rows, np.bool_), np.arange(rows), np.arange(columns)
    for view in range(views):
        for row in range(rows):
            row_has[row] = valid[view, row].any()
            if not valid[view, row].all():
                _bridge(values[view, row].reshape(columns, 1), valid[view, row], along_columns)
        _bridge(values[view], row_has, along_rows)
        view_has[view] = row_has.any()
    _bridge(values.reshape(views, rows * columns), view_has, sequence)


@numba.njit(nogil=True, cache=True)
def _bridge(lines: np.ndarray, known: np.ndarray, sequence: np.ndarray) -> None:
    """Makes each unknown line a blend of the known ones before and after it in `sequence`."""
    last, count = -1, len(sequence)
    for place in range(count + 1):
        if place < count and not known[sequence[place]]:
            continue
        if last < 0 and place == count:
            lines[:] = 0
            return
        before, after = sequence[last if last >= 0 else place], sequence[place if place < count else last]
        for missing in range(last + 1, place):
            share = (missing - last) / (place - last)
            for k in range(lines.shape[1]):
                lines[sequence[missing], k] = lines[before, k] + (lines[after, k] - lines[before, k]) * share
        last = place
