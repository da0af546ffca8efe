"""Values that are not of the scan's stated signal, or are in another unit. Nothing else can be judged in them."""

import numpy as np

from polytomo.corrections.profiles import bin_weights, weighted_mean
from polytomo.inspection.finding import Finding
from polytomo.inspection.sample import Sample

_STRIPS = 12  # Rays are averaged in strips of columns, so that noise alone is neither very bright nor very dark.
_BRIGHTER_THAN_AIR = 1.3  # A transmission that no drift of the beam explains.
_OPAQUE = 20.0  # No detector counts so many photons that one passes this line integral.
_UNDERFLOW = 88.0  # The transmission behind this line integral is too small for float32.
_EMPTY_ENDS = 3.5  # as a line integral: under 3% of the beam
_CLEAR_SHADOW = 0.1
_MOSTLY_ONE_SIDE = 5.0  # An object lies this many times further to one side of the ends' value than to the other.
_LEVEL_ENDS = 0.1  # Of the object's contrast: ends that differ by less between all views and sides are air.
_REMEDY = "Convert the projections, or state their true signal."


def wrong_signal(sample: Sample) -> Finding | None:
    weights = bin_weights(sample.scan)[:, None, None, None]
    profiles = weighted_mean(sample.profiles, weights, axis=0)
    profiles = profiles[..., np.isfinite(profiles).any(axis=(0, 1))]
    if profiles.shape[2] < 2:
        return None
    parts = np.array_split(profiles, min(_STRIPS, profiles.shape[2]), axis=2)
    strips = np.stack([weighted_mean(part, 1.0, axis=2) for part in parts], axis=2)
    ends = profiles[..., [0, -1]]
    strips, ends = strips[np.isfinite(strips)], ends[np.isfinite(ends)]
    signal = sample.scan.signal
    cause = _not_line_integrals(strips, ends) if signal == "line_integrals" else _not_intensities(signal, strips, ends)
    return Finding(f"{cause} {_REMEDY}", ("truncation", "starvation", "misfit")) if cause else None


def _not_line_integrals(strips: np.ndarray, ends: np.ndarray) -> str | None:
    low, high = np.quantile(strips, [0.02, 0.98])
    edge = float(np.median(ends))
    if low > _OPAQUE:
        return f"The line integrals are all over {low:.3g}, at which no photon passes. Is the signal counts?"
    if np.quantile(strips, 0.75) > _UNDERFLOW:
        return f"The line integrals reach {high:.3g}, at which no photon passes. They must be −ln(I/I0), unscaled."
    depth = edge - low
    if depth < max(_CLEAR_SHADOW, _MOSTLY_ONE_SIDE * (high - edge)):
        return None
    if abs(edge) < depth / 2:
        return "The line integrals are mostly negative. They must be −ln(I/I0): is the sign lost?"
    if np.subtract(*np.quantile(ends, [0.75, 0.25])) < _LEVEL_ENDS * depth + np.std(np.diff(ends)):
        return (
            f"The line integrals read {edge:.3g} in air, and less behind the object. They must be −ln(I/I0): "
            "is the signal transmission, or is the sign lost?"
        )
    return None


def _not_intensities(signal: str, strips: np.ndarray, ends: np.ndarray) -> str | None:
    if signal == "transmission" and (brightest := np.exp(-np.quantile(strips, 0.05))) > _BRIGHTER_THAN_AIR:
        return (
            f"The transmission reaches {brightest:.3g}, but must be I/I0, which is 1 in air. "
            "Is it in percent, or counts?"
        )
    lit = np.quantile(strips, 0.1)
    if signal == "transmission" and np.median(ends) > lit + _EMPTY_ENDS:
        return "The transmission is near 0 at the detector's ends, where air reads 1. Is the signal line_integrals?"
    return None
