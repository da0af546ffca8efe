"""Air must read zero: the beam must be as strong in each view as it was in the flat."""

import numpy as np

from polytomo.corrections.air import Air
from polytomo.corrections.flux import AMPLE_COUNTS
from polytomo.corrections.profiles import bands, bin_weights, weighted_mean
from polytomo.geometry import Orbit
from polytomo.geometry.truncation import is_truncated
from polytomo.inspection.finding import Finding, Symptom
from polytomo.inspection.sample import Sample

# An offset of this share of the object's typical line integral changes its values by 2 to 3%.
_TOLERATED_SHARE = 0.025
_LEAST_OFFSET = 0.003  # No tube is steadier.
_SIGMAS = 4.0
_LEAST_VIEWS_WITH_AIR = 0.4
_BRIGHTER_THAN_FLAT = -0.2  # as a line integral: 22% more counts than the flat, which no object gives


def air_not_zero(sample: Sample) -> Finding | None:
    air, scan = sample.air, sample.scan
    if air is None or air.seen.mean() < _LEAST_VIEWS_WITH_AIR:
        return _brighter_than_flat(sample)
    levels, errors = air.levels[:, air.seen], air.errors[:, air.seen]
    log_bias = air.noise**2 * bands(scan)[1] / 2 * (not scan.flat_field.whole)
    tolerance = np.maximum(_TOLERATED_SHARE * air.shadow, _LEAST_OFFSET) + _SIGMAS * air.pattern_errors + log_bias
    mean = weighted_mean(levels, 1.0, axis=1)
    mean_error = np.sqrt(weighted_mean(errors**2, 1.0, axis=1) / levels.shape[1])
    beyond_noise = weighted_mean(np.maximum(np.abs(levels) - 3 * errors, 0), 1.0, axis=1)
    excess = np.nan_to_num(np.fmax(np.abs(mean) - _SIGMAS * mean_error, beyond_noise) / tolerance)
    excess *= (bin_weights(scan) >= AMPLE_COUNTS) | (scan.signal != "counts")
    worst = int(excess.argmax())
    # Only a level above zero can be the object's shadow.
    if excess[worst] <= 1 or not (mean[worst] < 0 or air.is_certain(air.levels[worst] > tolerance[worst] / 2)):
        return None
    known = np.isfinite(levels[worst])
    low, high = np.quantile(levels[worst, known], [0.02, 0.98])
    if high - low > 2 * _SIGMAS * np.median(errors[worst, known]) + abs(mean[worst]) / 2:
        reading = f"from {low:.3g} to {high:.3g}, as if the beam varied between views"
    else:
        reading = f"{mean[worst]:.3g}, as if the beam were {np.exp(-max(mean[worst], -80)):.3g} times the flat's"
    return Finding(_message(sample, reading, worst), _explained(sample, air))


def _brighter_than_flat(sample: Sample) -> Finding | None:
    """Finds a beam that is too strong where no air is seen."""
    values = sample.measured.values[sample.measured.valid]
    if sample.scan.signal == "line_integrals" or not len(values) or np.median(values) > _BRIGHTER_THAN_FLAT:
        return None
    return Finding(
        f"The rays are typically {np.exp(-np.median(values)):.3g} times as bright as the flat, so air cannot read "
        "zero. Is flat_scale right?",
        ("misfit",),
    )


def _message(sample: Sample, reading: str, worst: int) -> str:
    where = f" in bin {worst}" * (sample.scan.bins > 1)
    other_remedy = ", or give the scan its flat_scale" * (sample.scan.signal == "counts")
    return (
        f"Air does not read zero{where}: its line integral is {reading}. That shifts all values. "
        f"Add the correction `flux`{other_remedy}."
    )


def _explained(sample: Sample, air: Air) -> tuple[Symptom, ...]:
    """Air that reads high looks like truncation. That is explained if none is left once the air is subtracted."""
    weights = bin_weights(sample.scan)
    levels = weighted_mean(air.levels, weights[:, None], axis=0)
    levels = np.where(air.seen, levels, np.median(levels[air.seen]))
    profiles = weighted_mean(sample.profiles, weights[:, None, None, None], axis=0)
    geometry = sample.corrections.geometry(sample.scan)[sample.profile_views]
    noise = float(np.linalg.norm(weights * air.noise) / weights.sum())
    truncated = is_truncated(np.fmax.reduce(profiles, axis=1) - levels[:, None], geometry, Orbit.of(geometry), noise)
    return ("misfit",) if truncated else ("truncation", "misfit")
