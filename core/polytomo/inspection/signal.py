"""Values that are not of the scan's stated signal. Nothing else can be judged in them."""

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.findings import Finding
from polytomo.imaging.means import weighted_mean

_STRIPS = 12  # Rays are averaged in strips of columns, so that noise alone is neither very bright nor very dark.
_OPAQUE = 20.0  # No detector counts so many photons that one passes this line integral.
_UNDERFLOW = -np.log(np.finfo(np.float32).tiny)  # The transmission behind this line integral is too small for float32.
_EMPTY_ENDS = 3.5  # as a line integral: under 3% of the beam
_CLEAR = 0.1  # as a line integral, or as a share of the object's contrast
_MOSTLY_ONE_SIDE = 5.0  # An object lies this many times further to one side of the ends' value than to the other.


def wrong_signal(fitting: Fitting) -> Finding | None:
    """Refuse projections that are of another kind. An unusual scale of attenuation alone is no reason."""
    measured = fitting.measured()
    profiles = weighted_mean(np.where(measured.valid, measured.values, np.nan), 1.0, axis=(0, 2))
    profiles = profiles[:, np.isfinite(profiles).any(axis=0)]
    if profiles.shape[1] < 2:
        return None
    parts = np.array_split(profiles, min(_STRIPS, profiles.shape[1]), axis=1)
    strips = np.stack([weighted_mean(part, 1.0, axis=1) for part in parts])
    strips = strips[np.isfinite(strips)]
    ends = profiles[:, [0, -1]]
    ends = ends[np.isfinite(ends)]
    cause = None
    if fitting.scan.signal == "line_integrals":
        cause = _not_line_integrals(strips, ends)
    elif fitting.scan.signal == "transmission" and np.median(ends) > np.quantile(strips, _CLEAR) + _EMPTY_ENDS:
        cause = "The transmission is near 0 at the detector's ends, where air reads 1. Is the signal line_integrals?"
    return Finding.refusal("signal", f"{cause} Convert the projections, or state their true signal.") if cause else None


def _not_line_integrals(strips: np.ndarray, ends: np.ndarray) -> str | None:
    low, high = np.quantile(strips, [0.02, 0.98])
    edge = float(np.median(ends))
    if low > _OPAQUE:
        return f"The line integrals are all over {low:.3g}, at which no photon passes. Is the signal counts?"
    if np.quantile(strips, 0.75) > _UNDERFLOW:
        return f"The line integrals reach {high:.3g}, at which no photon passes. They must be −ln(I/I0), unscaled."
    depth = edge - low
    if depth < max(_CLEAR, _MOSTLY_ONE_SIDE * (high - edge)):
        return None
    if abs(edge) < depth / 2:
        return "The line integrals are mostly negative. They must be −ln(I/I0): is the sign lost?"
    if np.subtract(*np.quantile(ends, [0.75, 0.25])) < _CLEAR * depth + np.std(np.diff(ends)):
        return (
            f"The line integrals read {edge:.3g} in air, and less behind the object. They must be −ln(I/I0): "
            "is the signal transmission, or is the sign lost?"
        )
    return None
