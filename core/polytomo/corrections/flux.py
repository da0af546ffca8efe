"""`flux`: scales each view's flat so that its air reads zero, where the beam differed from the flat's.

Each bin's level in air is a mean, a variation that all bins share, and a variation of its own. Each part is kept only
as far as it stands clear of the noise, so that a steady beam gains no noise from its correction.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.imaging.means import weighted_mean
from polytomo.noise.model import AMPLE_COUNTS
from polytomo.noise.robust import robust_sigma
from polytomo.scan import Block, Measurement, PhotonCounts
from polytomo.statistics.air import Air
from polytomo.statistics.significance import LEAST_EFFECT, cutoff

BRIGHTER_THAN_AIR = (
    -0.25
)  # as a line integral: 28% more counts than the flat, which neither an object nor scatter gives
_FAINT_BEAM = 1.5  # as a line integral. A beam of under a quarter of the flat's is rarer than a wide, even object.
_OR_TRUNCATED = (
    "The level ends of the rows were taken for air under a very weak beam. If they lie behind an even object that is "
    "far wider than the detector, the values lack its attenuation: then leave the correction out with --correct -flux."
)
_NO_AIR = (
    "The flux is not corrected: that needs air at an end of the detector's rows in most views. "
    "Give the scan flat_scale, with one value per view."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Flux(Step):
    name = option = "flux"
    evidence = "survey"
    scales_flat_per_view = True

    levels: np.ndarray  # (bin, the scan's view): the line integral that air read

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict, forced: bool) -> Self | None:
        air = fitting.air
        views = fitting.survey.views
        levels = np.zeros(fitting.scan.shape[:2], np.float32)
        if air is None:
            fitting.findings += _without_air(fitting, forced)
            return cls(report=_report(levels, len(views)), levels=levels) if forced else None
        found = air_levels(fitting, air)
        fault = _fault(fitting, air, found)
        if not (fault or forced):
            return None
        if found.mean() > _FAINT_BEAM:
            fitting.findings.append(Finding.warning("truncation", _OR_TRUNCATED))
        order = np.argsort(views)
        levels[:] = [np.interp(np.arange(levels.shape[1]), views[order], row[order]) for row in found]
        return cls(report=_report(found, int((~air.seen).sum())), fault=fault, levels=levels)

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        measured.flat = measured.flat * np.exp(-block.per_view(self.levels))

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        if measured.open_beam is None:
            measured.values -= block.per_view(self.levels)


STEP = Flux


def air_levels(fitting: Fitting, air: Air) -> np.ndarray:
    """Return what air reads in each bin and surveyed view, without its noise. Views that show none are bridged."""
    weights = fitting.survey.weights[:, None]
    seen = air.seen
    measured = air.levels[:, seen]
    errors = np.sqrt(np.nan_to_num(weighted_mean(air.errors**2, 1.0, axis=1)))
    overall = np.nan_to_num(weighted_mean(measured, weights, axis=0))
    # In a bin with few photons the mean logarithm is biased, so the other bins speak for it.
    ample = (weights >= AMPLE_COUNTS) | (fitting.open_counts is None)
    measured = np.where(np.isfinite(measured) & ample, measured, overall)
    shared = _beyond_noise(overall, float(np.linalg.norm(weights[:, 0] * errors) / weights.sum()))
    own = [_beyond_noise(row - shared, error) for row, error in zip(measured, errors, strict=True)]
    places = np.arange(len(seen))
    levels = np.array([np.interp(places, places[seen], shared + row) for row in own])
    return levels if _steadies_the_views(fitting, levels) else _beyond_flicker(levels, seen)


def _beyond_noise(series: np.ndarray, noise: float) -> np.ndarray:
    """Return a series without its white noise. A drift is kept whole, and flicker by its share of the power."""
    from scipy.fft import dct, idct

    terms = dct(series, norm="ortho")
    clear = np.abs(terms) > cutoff(len(terms)) * noise
    power = np.mean(terms[~clear] ** 2) if not clear.all() else 0.0
    flickers = power > noise**2 * (1 + cutoff() * np.sqrt(2 / len(terms)))
    return np.asarray(idct(np.where(clear, terms, terms * (1 - noise**2 / power) if flickers else 0), norm="ortho"))


def _steadies_the_views(fitting: Fitting, levels: np.ndarray) -> bool:
    """Tell whether the views' totals follow each other more smoothly without `levels`, as the object's own must.

    Ends that the object grazes in some views also seem to flicker, but then the totals do not.
    """
    totals = weighted_mean(fitting.corrected(fitting.survey.profiles).values, 1.0, axis=(2, 3))
    weights = fitting.survey.weights[:, None]
    before, after = (np.diff(weighted_mean(values, weights, axis=0), 2) for values in (totals, totals - levels))
    return bool(np.nansum(after**2) <= np.nansum(before**2))


def _beyond_flicker(levels: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return only the mean and the drift of each bin's levels."""
    places = np.linspace(-1, 1, levels.shape[1])
    degree = min(3, int(seen.sum()) - 1)
    trend = np.polynomial.legendre.legfit(places[seen], levels[:, seen].T, degree)
    return np.asarray(np.polynomial.legendre.legval(places.clip(*places[seen][[0, -1]]), trend))


def _fault(fitting: Fitting, air: Air, levels: np.ndarray) -> str:
    """Describe the levels if they change the object's values by the least effect, and no other cause explains them."""
    ray_noise = air.noise * np.sqrt(fitting.survey.profiles.cells.height * fitting.survey.profiles.cells.width)
    # The logarithm of noisy values is biased. Line integrals that were clipped at zero read high by far more.
    clipped = fitting.scan.signal == "line_integrals" and np.fmin.reduce(fitting.sample.stored, None) == 0
    bias = ray_noise if clipped else ray_noise**2 / 2 * (not fitting.scan.flat_field.whole)
    tolerance = LEAST_EFFECT * np.maximum(fitting.shadow, 1) + cutoff() * air.pattern_errors + bias
    excess = np.nan_to_num(np.sqrt((levels**2).mean(axis=1)) / tolerance)
    worst = int(excess.argmax())
    level = levels[worst]
    # Only a level above zero can be the object's shadow.
    if excess[worst] <= 1 or not (level.mean() < 0 or air.is_certain(air.seen & (level > tolerance[worst] / 2))):
        return ""
    where = f" in bin {worst}" * (len(levels) > 1)
    if fitting.scan.signal == "transmission" and level.mean() < BRIGHTER_THAN_AIR:
        return f"The transmission is {np.exp(-level.mean()):.3g} in air, as if it were in percent or another unit."
    if 2 * robust_sigma(level - level.mean()) > abs(level.mean()) / 2:
        reading = f"from {level.min():.3g} to {level.max():.3g}, as if the beam varied between views"
    else:
        reading = f"{level.mean():.3g}, as if the beam were {np.exp(-max(level.mean(), -80)):.3g} times the flat's"
    return f"Air does not read zero{where}: its line integral is {reading}."


def _without_air(fitting: Fitting, forced: bool) -> list[Finding]:
    """Refuse rays that are brighter than the flat, since without air nothing tells by how much all of them are."""
    profiles = weighted_mean(fitting.survey.profiles.values, fitting.survey.weights[:, None, None, None], axis=0)
    profiles = profiles[np.isfinite(profiles)]
    signal = fitting.scan.signal
    level = np.quantile(profiles, 0.05 if signal == "transmission" else 0.5) if len(profiles) else 0
    if signal == "line_integrals" or level > BRIGHTER_THAN_AIR:
        return [Finding.warning("flux", _NO_AIR)] * forced
    if signal == "transmission":
        message = (
            f"The transmission reaches {np.exp(-level):.3g}, but must be I/I0, which is 1 in air. Is it in percent, or "
            "counts? No air shows its scale, so convert the projections, or state their true signal."
        )
        return [Finding.refusal("signal", message)]
    message = (
        f"The rays are typically {np.exp(-level):.3g} times as bright as the flat, and no air shows the true beam. "
        "Give the scan its true flat, or its flat_scale."
    )
    return [Finding.refusal("flat", message)]


def _report(levels: np.ndarray, views_without_air: int) -> dict[str, object]:
    scales = np.exp(-levels.astype(np.float64).clip(-80, 80))
    return {
        "mean_scale": scales.mean(axis=1).tolist(),
        "scale_range": [float(scales.min()), float(scales.max())],
        "views_without_air": views_without_air,
    }
