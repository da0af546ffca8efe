"""Applying the pixels' fitted departures from the mean pixel."""

import numpy as np


def pixel_departures(terms: np.ndarray, counts: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """(bin, …): by how much each line integral exceeds the one that the mean pixel would have measured.

    `terms` are `Calibration.pixel_terms`, cut to broadcast against the rays. The counts must be positive.
    """
    bins = len(counts)
    passed = counts.sum(axis=0) / flat.sum(axis=0)
    lines = np.log(flat / counts)
    departures = terms[:, bins] * (1 - passed)
    for index, line_integrals in enumerate(lines):
        departures += terms[:, index] * line_integrals
    if terms.shape[1] > bins + 1:
        for index, line_integrals in enumerate(lines * shadow_depth(passed), start=bins + 1):
            departures += terms[:, index] * line_integrals
    return np.asarray(departures)


def shadow_depth(passed: np.ndarray) -> np.ndarray:
    """Return a measure of the object's thickness from the share of the counts that pass. It stays finite in metal."""
    return np.asarray(1 - np.cbrt(passed))
