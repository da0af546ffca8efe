"""`rings`: errors of gain that the flat missed. Each adds a constant to its pixel's line integrals.

Pixels whose thresholds differ draw rings too. Their error is nil in air and grows with the shadow, so this step removes
only its mean, and a warning asks for a calibration.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.corrections.centred import Centred
from polytomo.corrections.fitting import Fitting
from polytomo.corrections.pixels import Pixels
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.imaging.body import body_mask
from polytomo.imaging.means import weighted_mean
from polytomo.noise.model import STARVED_COUNTS
from polytomo.noise.robust import robust_sigma
from polytomo.scan import Block, Measurement, PhotonCounts
from polytomo.statistics.pixels import GROSS_ERROR, SECTORS
from polytomo.statistics.significance import LEAST_COLUMNS, LEAST_EFFECT, cutoff

_TESTED_PIXELS = 8192  # in the middle rows: enough to measure a ripple to a few percent
_MARGIN_ROWS = 4  # A pixel's gain is judged against so many rows to each side.


@dataclass(frozen=True, eq=False, kw_only=True)
class Rings(Step):
    name = option = "rings"
    evidence = "survey"

    gains: np.ndarray  # (bin, row, column): what each pixel's gain error adds to a line integral

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict, forced: bool) -> Self | None:
        seen = fitting.survey.pixels
        gains = np.zeros(seen.lost.shape, np.float32)
        size = 0.0
        if seen.can_judge and seen.lost.shape[-1] >= 2 * LEAST_COLUMNS:
            centred = Centred.of(fitting.geometry[fitting.survey.views])
            ripple, most = _ripple_of_pixels(fitting, centred)
            size = ripple if ripple > LEAST_EFFECT else _lone_errors(fitting, centred)
            if size or forced:
                _estimate(fitting, centred, most, gains)
            if size and not _fits_better(np.where(_faulty(fitting), np.nan, seen.profiles), gains, centred):
                size = 0.0
        if not (size or forced):
            return None
        return cls(
            report={
                "rms_gain_error": float(np.sqrt(np.mean(gains**2))),
                "largest_gain_error": float(np.abs(gains).max()),
            },
            fault=f"Pixels differ from the flat by about {size:.1%} in gain, which draws rings." if size else "",
            gains=seen.on_detector(gains),
        )

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        measured.flat = measured.flat * np.exp(-block.per_pixel(self.gains))

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        if measured.open_beam is None:
            measured.values -= block.per_pixel(self.gains)


STEP = Rings


def _faulty(fitting: Fitting) -> np.ndarray:
    """Mark the surveyed pixels (bin, row, column) that `pixels` masks."""
    seen = fitting.survey.pixels
    step = fitting.found.step(Pixels)
    return np.zeros(seen.lost.shape, bool) if step is None or step.faulty is None else step.faulty[:, seen.rows]


def _ripple_of_pixels(fitting: Fitting, centred: Centred) -> tuple[float, float]:
    """Return the size of the errors that all pixels have, or 0 if it may be chance; and the most that it can be.

    An object that is centred on the axis may ripple its rows finely, but it does not ripple air, nor one row against
    the next as much as along them.
    """
    seen = fitting.survey.pixels
    bins, rows, columns = seen.lost.shape
    height = int(np.clip(_TESTED_PIXELS // (bins * columns), min(2, rows), rows))
    middle = slice((rows - height) // 2, (rows + height) // 2)
    means = np.stack([seen.means(index, middle) for index in range(bins)], axis=1)
    steps = np.abs(np.diff(centred.distances))
    means[..., 1:-1][..., np.abs(np.diff(steps)) > steps[1:] / 50] = np.nan  # A gap between chips bends a row too.
    means[:, _faulty(fitting)[:, middle]] = np.nan
    depth = weighted_mean(means - fitting.air_level[:, None, None], 1.0, axis=(0, 1))
    in_shadow = body_mask(depth)
    in_air = depth < np.median(depth[in_shadow]) / 4 if in_shadow.any() else ~in_shadow
    of_air, most_in_air = _ripple(np.where(in_air, means, np.nan))
    shaded = np.where(in_shadow, means, np.nan)
    of_shadow = 0.0
    for part in [shaded, *np.split(shaded, bins, axis=1)[: bins * (bins > 1)]] if height > 1 else ():
        between_rows = _ripple(np.diff(part, axis=2) / np.sqrt(2))[0]
        if between_rows > of_shadow and 2 * between_rows > _ripple(part)[0]:
            of_shadow = between_rows
    if of_shadow > 2 * most_in_air:
        fitting.findings += _unequal_thresholds(fitting, of_shadow)
    if np.isinf(most_in_air):
        return (of_shadow if height > 1 else _ripple(means)[0]), np.inf
    return max(of_air, of_shadow), max(most_in_air, of_shadow)


def _lone_errors(fitting: Fitting, centred: Centred) -> float:
    """Return the usual size of the single pixels' errors that no object explains, or 0 if there are none."""
    seen = fitting.survey.pixels
    errors = np.where((np.abs(seen.errors) <= GROSS_ERROR) & ~_faulty(fitting), seen.errors, 0)
    explained = centred.explains_errors(errors, seen.departures, seen.profiles - fitting.air_level[:, None, None])
    lone = errors[(errors != 0) & ~explained]
    return float(np.median(np.abs(lone))) if len(lone) else 0.0


def _ripple(means: np.ndarray) -> tuple[float, float]:
    """Measure the errors that all pixels of (sector, bin, row, column) have: 0 if it may be chance, and as it is.

    Errors of pixels add up over the sectors, and cancel under alternating signs. Noise and the object do neither.
    """
    from scipy.ndimage import maximum_filter1d

    rough = np.diff(means, 4) / np.sqrt(70)  # which keeps the size of independent errors
    shared = rough.mean(axis=0).reshape(-1, rough.shape[3])
    chance = (rough[::2] - rough[1::2]).mean(axis=0).reshape(shared.shape) / 2
    for _ in range(2):
        edges = maximum_filter1d(np.fmax(np.abs(shared), np.abs(chance)) > cutoff() * robust_sigma(shared), 5)
        shared[edges] = chance[edges] = np.nan
    known = np.isfinite(shared)
    if known.any(axis=0).sum() < LEAST_COLUMNS:
        return 0.0, np.inf
    # Rows and bins that repeat each other, as an object's do, count as one.
    repeats = np.sign(np.nan_to_num(shared)).sum(axis=0) ** 2 / np.maximum(known.sum(axis=0), 1)
    places = known.sum() / np.average(repeats, weights=known.any(axis=0)).clip(1)
    size = robust_sigma(shared)
    by_chance = robust_sigma(chance)
    beyond = float(np.sqrt(max(size**2 - by_chance**2, 0)))
    # The ratio of two robust scatters of n overlapping differences is uncertain by about 2.5/√n of itself.
    return beyond * bool(size > by_chance * np.exp(2.5 * cutoff(SECTORS) / np.sqrt(places))), beyond


def _unequal_thresholds(fitting: Fitting, ripple: float) -> list[Finding]:
    """Warn of a ripple behind the object that air does not have. A calibration leaves up to three least effects."""
    calibrated = fitting.calibration is not None
    counts = fitting.open_counts
    starved = counts is not None and (counts * np.exp(-fitting.shadow) < STARVED_COUNTS).any()  # That ripples too.
    if starved or ripple < LEAST_EFFECT * (1 + 2 * calibrated):
        return []
    remedy = "Calibrate the detector with `polytomo calibrate`, and give the job that calibration."
    if calibrated:
        remedy = "Run `polytomo calibrate` again, with slabs or a phantom that fills the field."
    message = (
        f"Pixels differ by about {ripple:.1%} behind the object, but far less in air, as if their thresholds differed. "
        f"That draws rings, which the correction `rings` removes only in part. {remedy}"
    )
    return [Finding.warning("thresholds", message)]


def _estimate(fitting: Fitting, centred: Centred, most: float, gains: np.ndarray) -> None:
    """Fill `gains` (bin, surveyed row, column), a band of rows at a time."""
    from polytomo.corrections.gains import GainEstimator  # It loads scipy's solvers, which most jobs can do without.

    seen = fitting.survey.pixels
    estimator = GainEstimator(centred.distances, most)
    faulty = _faulty(fitting)
    for band in seen.bands():
        wider = slice(max(0, band.start - _MARGIN_ROWS), band.stop + _MARGIN_ROWS)
        for index in range(len(gains)):
            fitting.monitor.progress(band.start / gains.shape[1], "corrections")
            means = np.where(faulty[index, wider], np.nan, seen.means(index, wider, max(SECTORS, len(seen.sums))))
            gains[index, band] = estimator.estimate(means)[band.start - wider.start : band.stop - wider.start]


def _fits_better(profiles: np.ndarray, gains: np.ndarray, centred: Centred) -> bool:
    """Tell whether the gains change anything, and leave the rows' means no further from their opposite rays'."""
    order = np.argsort(centred.distances)
    place = np.interp(-centred.distances, centred.distances[order], order, left=np.nan, right=np.nan)
    before = np.nan_to_num(place).astype(int).clip(0, len(order) - 2)

    def asymmetry(means: np.ndarray) -> float:
        mirrored = means[..., before] + (place - before).astype(np.float32) * np.diff(means)[..., before]
        return float(np.nansum(np.diff(means - mirrored, 2) ** 2, dtype=np.float64))

    return bool(np.abs(gains).max() > LEAST_EFFECT and asymmetry(profiles - gains) <= asymmetry(profiles))
