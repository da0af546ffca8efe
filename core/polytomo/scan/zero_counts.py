"""Counts at or under zero: a measurement in deep shadow, but a fault where many photons were expected."""

import numpy as np


def faulty_zeros(
    net: np.ndarray, zero: np.ndarray, valid: np.ndarray, open_beam: np.ndarray, many: float
) -> np.ndarray:
    """Finds the zeros where `many` photons were expected.

    One or two zeros between bright neighbours are a fault, unless another bin shows a shadow there too. A longer run
    may be metal. A row with no count in any bin is a lost frame. Only a ray's own row is used, so that the verdict is
    the same in any read.
    """
    faulty = np.zeros(net.shape, bool)
    blank = (zero | ~valid).all(axis=(0, 3))
    if blank.any():
        faulty |= zero & blank[None, :, :, None] & (open_beam > many)
    last = net.shape[3] - 1
    lit = net > many / 2
    beside_light = np.zeros_like(zero)
    beside_light[..., 1:] = lit[..., :-1]
    beside_light[..., :-1] |= lit[..., 1:]
    bins, views, rows, columns = np.nonzero(zero & beside_light)
    if not len(bins):
        return faulty

    def passed(at: np.ndarray) -> np.ndarray:
        """(bin, suspect): the share of the beam that passes at a column, NaN where nothing is known."""
        ray = slice(None), views, rows, at.clip(0, last)
        return np.where(valid[ray] & (at >= 0) & (at <= last), net[ray] / open_beam[ray], np.nan)

    own = bins, np.arange(len(bins))
    left, right = (columns + step * (1 + ~(passed(columns + step)[own] > 0)) for step in (-1, 1))
    around = np.fmin(passed(left), passed(right))
    here, expected = passed(columns), around * open_beam[:, views, rows, columns]
    shadowed = ((here > 0) & (here < 0.5 * around) & (expected > many)).any(axis=0)
    faulty[bins, views, rows, columns] |= (expected[own] > many) & (right - left <= 3) & ~shadowed
    return faulty
