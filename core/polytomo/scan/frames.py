"""The frames of a flat or a dark, and their mean."""

import numpy as np

from polytomo.scan.arrays import StoredArray

_FRAME_BLOCK_VALUES = 1 << 23


def mean_frame(array: StoredArray) -> np.ndarray:
    """Averages the frames that have a value to (bin, row, column), reading a few at a time."""
    if len(array.shape) == 3:
        return array.read()
    bins, frames, rows, columns = array.shape
    total, count = np.zeros((bins, rows, columns)), np.zeros((bins, rows, columns), np.int32)
    step = max(1, _FRAME_BLOCK_VALUES // total.size)
    for start in range(0, frames, step):
        block = array.read(slice(None), slice(start, start + step))
        finite = np.isfinite(block)
        total += block.sum(axis=1, dtype=np.float64, where=finite)
        count += finite.sum(axis=1)
    array.forget()
    with np.errstate(invalid="ignore", over="ignore"):
        return (total / count).astype(np.float32)
