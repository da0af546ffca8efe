"""`scatter`: takes the object's scatter out of the counts.

Physics gives its shape in each view and bin, for a beam that just covers the detector. Its amount is fitted to the air
beside the object, since a grid lowers it and a wider beam raises it. There, scatter is a glow that fades away from the
object, whereas a stronger beam than the flat's is level.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.imaging.means import spread, weighted_mean
from polytomo.noise.robust import robust_sigma
from polytomo.scan import Block, Measurement, PhotonCounts
from polytomo.statistics.significance import LEAST_COLUMNS, LEAST_EFFECT, cutoff

_TESTED_VIEWS = 96
_MARGIN = 2  # cells beside a shadow, which its penumbra may reach
_SHAPE_ERROR = 0.4  # of the amount: how far the glow's slope may be from the model's, as behind a wider beam
_MOST_UNSEEN = 3.0  # A larger amount is believed only if its slope shows. Otherwise it is taken for the beam's.
_BIN_ERROR = 0.15  # of a bin's share of the scatter, in the model
_LEAST_PRIMARY = 0.2  # of a ray's counts. No more is taken away, since noise would leave none behind metal.
_UNKNOWN = "Scatter is not corrected: that needs counts from a stated tube, and air beside the object."


class _Amount(NamedTuple):
    """The scatter over the model's, and its standard error."""

    value: float
    error: float

    @property
    def clear(self) -> bool:
        return self.value > cutoff() * self.error


@dataclass(frozen=True, eq=False, kw_only=True)
class Scatter(Step):
    name = option = "scatter"
    evidence = "survey"

    shares: np.ndarray  # (bin, the scan's view, row node, column node): of the flat, on a coarse grid
    pixels: list[int]  # the detector's rows and columns

    @classmethod
    def fit(cls, fitting: Fitting, settings: Strict, forced: bool) -> Self | None:
        energies = fitting.energies
        if not (energies.known and energies.effective_kev is None and fitting.open_counts is not None and fitting.air):
            fitting.findings += [Finding.warning("scatter", _UNKNOWN)] * forced
            return None
        from polytomo.corrections.scatter_field import ScatterField

        profiles = fitting.corrected(fitting.survey.profiles)
        cells = profiles.cells
        pixels = list(fitting.scan.shape[2:])
        columns = cells.per_pixel(_places(pixels)[1])[0, 0]
        field = ScatterField(fitting.geometry, energies, columns)
        rows = weighted_mean(profiles.values, 1.0, axis=2) - fitting.air_level[:, None, None]
        some = spread(np.flatnonzero(fitting.air.seen), _TESTED_VIEWS)
        weights = fitting.survey.weights[:, None, None, None]
        in_bins = _at_rays(field.of(rows[:, some]), cells, pixels)
        modelled = weighted_mean(in_bins, weights, axis=0)
        passed = np.exp(-weighted_mean(profiles.values[:, some], weights, axis=0))
        air = _air(passed)
        amount = _amount(passed, modelled, air)
        primary = passed - amount * modelled
        behind = primary < np.nanmedian(primary[primary < np.nanmax(primary, initial=0) / 2 + np.nanmin(primary) / 2])
        ratio = float(np.median(amount * modelled[behind] / passed[behind])) if behind.any() else 0.0
        if ratio < LEAST_EFFECT and not forced:
            return None
        shares = np.zeros((len(rows), fitting.scan.shape[1], *field.nodes), np.float32)
        amounts = amount * _shares_of_bins(np.expm1(-profiles.values[:, some]), amount * in_bins, air, weights.ravel())
        shares[:, cells.views] = amounts[:, None, None, None] * field.of(rows)
        # Held-out views are predicted too, so each takes the scatter of the nearest one that was surveyed.
        surveyed = np.sort(cells.views)
        shares = shares[:, surveyed[np.searchsorted(surveyed, np.arange(shares.shape[1])).clip(max=len(surveyed) - 1)]]
        fitting.forget_air()
        fault = f"Scatter makes up {ratio:.1%} of the counts behind the object." * (ratio >= LEAST_EFFECT)
        return cls(
            report={"amounts": amounts.tolist(), "share_behind_object": ratio},
            fault=fault,
            shares=shares,
            pixels=pixels,
        )

    def apply_to_counts(self, measured: PhotonCounts, block: Block) -> None:
        scattered = self._shares(block) * measured.flat
        measured.counts -= np.minimum(scattered, (1 - _LEAST_PRIMARY) * measured.counts.clip(min=0))

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        if measured.open_beam is None:  # the survey's cells
            measured.values -= np.log(np.maximum(1 - self._shares(block) * np.exp(measured.values), _LEAST_PRIMARY))

    def _shares(self, block: Block) -> np.ndarray:
        return _at_rays(self.shares[:, block.views], block, self.pixels)


STEP = Scatter


def _places(pixels: list[int]) -> list[np.ndarray]:
    """Return each pixel's place along the rows and along the columns, from 0 to 1."""
    up, across = (np.linspace(0, 1, size, dtype=np.float32) for size in pixels)
    return list(np.broadcast_arrays(up[:, None], across))


def _at_rays(nodes: np.ndarray, block: Block, pixels: list[int]) -> np.ndarray:
    """Interpolate (bin, view, row node, column node) to the block's rows and columns."""
    up, across = map(block.per_pixel, _places(pixels))

    def hats(places: np.ndarray, count: int) -> np.ndarray:
        return (1 - np.abs(places[..., None] * (count - 1) - np.arange(count, dtype=np.float32))).clip(min=0)

    return np.asarray(hats(up[..., 0], nodes.shape[2]) @ nodes @ hats(across[0, 0], nodes.shape[3]).T)


def _amount(passed: np.ndarray, modelled: np.ndarray, air: np.ndarray) -> float:
    """Fit the scatter's amount to the air, from the share of the flat that `passed` (view, band, column).

    The air's level gives it precisely, but only if the beam was the flat's. The glow's slope holds for any beam.
    """
    if air.any(axis=(0, 1)).sum() < LEAST_COLUMNS:
        return 0.0
    glow = np.where(air, passed - 1, np.nan)
    model = np.where(air, modelled, np.nan)
    level = _regression(glow, model)
    slope = _regression(*(values - weighted_mean(values, 1.0, axis=(1, 2))[:, None, None] for values in (glow, model)))
    agree = abs(level.value - slope.value) < max(2 * slope.error, _SHAPE_ERROR * level.value)
    if level.clear and agree and (slope.clear or level.value < _MOST_UNSEEN):
        return level.value
    return slope.value * slope.clear


def _shares_of_bins(glows: np.ndarray, modelled: np.ndarray, air: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a factor on each bin's modelled scatter, as far as its air shows it. The beam is alike in all bins."""
    if not (air.any() and modelled.any()):
        return np.ones(len(glows))
    expected = modelled[:, air].mean(axis=1)
    left = np.where(air, glows - modelled, np.nan)
    excess = np.nan_to_num(weighted_mean(left, 1.0, axis=(1, 2, 3)))
    by_pixel = weighted_mean(left, 1.0, axis=1)[:, air.any(axis=0)]
    variance = np.array([robust_sigma(pixels) ** 2 / len(pixels) for pixels in by_pixel]) / expected**2
    factors = (excess - np.average(excess, weights=weights)) / expected * _BIN_ERROR**2 / (_BIN_ERROR**2 + variance)
    return np.asarray(1 + factors.clip(-2 * _BIN_ERROR, 2 * _BIN_ERROR))


def _air(passed: np.ndarray) -> np.ndarray:
    """Mark the cells between the ends of each band and the object's first shadow."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    known = np.isfinite(passed)
    ends = np.fmax(*(weighted_mean(passed[..., part], 1.0, axis=2) for part in (np.s_[:4], np.s_[-4:])))
    brightest = np.fmax.reduce(ends, axis=1)[:, None, None]
    smooth = uniform_filter1d(np.where(known, passed, brightest), 3)
    shadow = smooth < brightest - max(cutoff() * robust_sigma(np.diff(passed, 2)) / np.sqrt(6), LEAST_EFFECT)
    shadow = maximum_filter1d(shadow, 2 * _MARGIN + 1)
    within = np.logical_or.accumulate(shadow, axis=2) & np.logical_or.accumulate(shadow[..., ::-1], axis=2)[..., ::-1]
    return np.asarray(known & ~within)


def _regression(glow: np.ndarray, model: np.ndarray) -> _Amount:
    """Fit a factor. Its error allows for what a pixel's views share, such as the flat's noise."""
    power = max(np.nansum(model**2), 1e-30)
    value = np.nansum(glow * model) / power
    left = np.nan_to_num((glow - value * model) * model)
    return _Amount(float(value), float(max(np.linalg.norm(left.sum(axis=axes)) for axes in (0, (1, 2))) / power))
