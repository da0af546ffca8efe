"""The one rule for what is object and what is air, in rays and in voxels alike."""

import numpy as np


def body_mask(values: np.ndarray) -> np.ndarray:
    """Mark the values that exceed half of the object's usual one. That leaves out air, noise and most of each edge.

    The usual value is the median of those above the mean, so neither wide air nor a little metal moves it.
    """
    known = values[np.isfinite(values)]
    above = known[known > max(known.mean(), 0)] if len(known) else known
    return values > (np.median(above) / 2 if len(above) else np.inf)
