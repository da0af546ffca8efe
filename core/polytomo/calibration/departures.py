"""Applying the pixels' fitted departures from the mean pixel."""

import numpy as np


def pixel_departures(terms: np.ndarray, counts: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """(bin, …): by how much each line integral exceeds the one that the mean pixel would have measured.

    `terms` are `Calibration.pixel_terms`, cut to broadcast against the rays. The counts must be positive.
    """
    departures = terms[:, -1] * (1 - counts.sum(axis=0) / flat.sum(axis=0))
    for index, line_integrals in enumerate(np.log(flat / counts)):
        departures += terms[:, index] * line_integrals
    return np.asarray(departures)
