"""The test for truncated projections: whether the object is wider than the detector sees."""

import numpy as np

from polytomo.geometry.orbit import Orbit
from polytomo.geometry.scanner import Geometry

EDGE_SHARE = 0.06  # of the largest line integral: an edge ray above this crosses the object, not a holder or scatter
NOISE_MARGIN = 5.0  # standard deviations, which noise alone does not reach in a scan's edge rays
TRUNCATED_VIEWS = 0.04  # the share of the views that must be cut off; fewer are a cable or a faulty frame
_OUTERMOST = 0.995  # of the largest distance from the axis: rays beyond it are the detector's edge
_PEAK_QUANTILE = 0.99  # the largest line integral, apart from outliers


def is_truncated(line_integrals: np.ndarray, geometry: Geometry, orbit: Orbit, noise: float = 0.0) -> bool:
    """Tell whether the object reaches the detector's edge in a notable share of the views.

    `line_integrals` are (view, column) for the views of `geometry`, with NaN where nothing was measured and zero in
    air. `noise` is their standard deviation. The short side of a displaced detector is meant to lie behind the object,
    so it does not count.
    """
    measured = np.isfinite(line_integrals)
    if not orbit.regular or not measured.any():
        return False
    offsets = orbit.centred(geometry).axis_distances()
    if orbit.displaced:
        offsets = offsets * np.sign(sum(orbit.edges_mm))
    offsets = np.where(measured, offsets, 0)
    edge = (offsets > 0) & (offsets >= _OUTERMOST * offsets.max(axis=1, keepdims=True))
    if not orbit.displaced:
        edge |= (offsets < 0) & (offsets <= _OUTERMOST * offsets.min(axis=1, keepdims=True))
    threshold = EDGE_SHARE * peak_line_integral(line_integrals) + NOISE_MARGIN * noise
    return bool((edge & (line_integrals > threshold)).any(axis=1).mean() > TRUNCATED_VIEWS)


def peak_line_integral(line_integrals: np.ndarray) -> float:
    """Return the largest of the measured line integrals, leaving out outliers."""
    return float(np.nanquantile(line_integrals, _PEAK_QUANTILE))
