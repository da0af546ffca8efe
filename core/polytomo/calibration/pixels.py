"""Fitting each pixel's departure from the mean pixel, in two steps.

A shifted threshold also changes a pixel's flat, so the flat tells most of the departure, even of a pixel that a phantom
never shadows. How it does so follows from the fitted response, and is adjusted to all shadowed pixels together. What is
left is each pixel's own. How much each cause of that varies is estimated from the data (empirical Bayes), and each
pixel gets its posterior mean: as much as its own rays can tell, and no more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import median_filter

from polytomo.calibration.bowtie import dimming_levels
from polytomo.calibration.known_object import Samples
from polytomo.calibration.mean_pixel import MeanPixel, measured_line_integrals
from polytomo.calibration.pixel_causes import Causes, TypicalRays, terms_of
from polytomo.monitor import Monitor

_TREND_COLUMNS = 31  # the flat's smooth trend over more columns than this is the beam's, not the pixels'
_LEAST_FLAT = 0.3  # of the usual pixel's, in one bin: a pixel with less is no longer nearly the mean one
_POOLED_PIXELS = 1500
_VARIANCE_ITERATIONS = 15
_OWN_PART = 0.003  # the deviation of a pixel's own factors, as the pooled fit assumes it
# Of the pooled fit's priors: on the factor of the response's prediction, and on each further factor per unit of flat.
_PREDICTION_DEVIATION = 1.0
_ADJUSTMENT_DEVIATION = 0.03
_PIXELS_AT_ONCE = 4096
# a pixel is masked if its RMS residual exceeds both
_UNFIT_OVER_USUAL = 5.0
_UNFIT_RESIDUAL = 0.01
_LARGEST_DEPARTURE = 0.25  # of the line integral: beyond it, a linear correction is no longer sound


@dataclass(frozen=True)
class PixelFit:
    terms: np.ndarray  # as `Calibration.pixel_terms`
    terms_from_flat: np.ndarray  # the same, as far as the flat alone tells them
    masked: np.ndarray  # (row, column)
    rms: np.ndarray  # (bin,): of the departures, over typical rays


def fit_pixels(mean: MeanPixel, left_out: np.ndarray, thickest_mm: float, monitor: Monitor) -> PixelFit:
    """`left_out` marks the labels whose rays are not to be trusted."""
    known = mean.known
    typical = TypicalRays(mean, thickest_mm)
    causes = Causes.of(mean, typical)
    bands = []
    bins, rows, columns = known.flat.shape
    for band, rays in known.bands(mean.object_parameters):
        monitor.progress(0.7 * band.start / rows, "pixels")
        bands.append(_Evidence.of(mean, rays, left_out))
    evidence = _Evidence(
        *(np.concatenate(parts) for parts in zip(*(vars(band).values() for band in bands), strict=True))
    )
    del bands

    flat = _flat_ratios(mean)
    sound = known.usable.ravel() & (flat > _LEAST_FLAT).all(axis=1)
    pooled = np.flatnonzero(sound)[:: 1 + sound.sum() // _POOLED_PIXELS]
    from_flat = _from_flat(causes, evidence[pooled], np.where(sound[:, None], flat, 1), pooled)
    variances = _variances(causes, evidence[pooled].less(from_flat[pooled]))
    terms = from_flat.copy()
    squares = np.zeros((2, rows * columns))
    for start in range(0, len(terms), _PIXELS_AT_ONCE):
        monitor.progress(0.7 + 0.3 * start / len(terms), "pixels")
        part = slice(start, start + _PIXELS_AT_ONCE)
        own = _posterior(causes, evidence[part].less(from_flat[part]), variances)[0]
        terms[part] += np.tensordot(own, causes.on_terms, axes=(1, 2))
        squares[:, part] = evidence[part].less(terms[part]).mean_squares()

    spread = np.sum(terms[..., :-1] @ causes.moments * terms[..., :-1], axis=2)
    too_far = (spread > _LARGEST_DEPARTURE**2 * np.diag(causes.moments)[:bins]).any(axis=1)
    masked = ~sound | too_far | _unfit(*squares)
    rms = np.sqrt(spread[~masked].sum(axis=0) / max(1, (~masked).sum()))
    masked = masked.reshape(rows, columns)
    applied = _as_applied(terms, masked)
    if mean.bench.scales.bowtie:
        applied = _with_bowtie(applied, mean, typical)
    return PixelFit(applied, _as_applied(from_flat, masked), masked, rms)


@dataclass(frozen=True)
class _Evidence:
    """Each pixel's weighted sums over its rays, from which its least-squares problem follows."""

    normal: np.ndarray  # (pixel, bin, term, term)
    right: np.ndarray  # (pixel, bin, term)
    squares: np.ndarray  # (pixel,): the sum of w·r²
    totals: np.ndarray  # (pixel, 2): the sums of 1 and of w

    @classmethod
    def of(cls, mean: MeanPixel, rays: Samples, left_out: np.ndarray) -> Self:
        lengths = mean.known.lengths(mean.object_parameters, rays.places).astype(np.float32)
        paths = np.tensordot(mean.known.contents(mean.object_parameters).T.astype(np.float32), lengths, axes=1)
        lines = mean.line_integrals(rays, paths)
        trusted = rays.weights * ~(lengths[np.flatnonzero(left_out)] > 0).any(axis=0)
        terms, weights, residuals = (
            array.reshape(*array.shape[:2], -1)
            .transpose(2, 0, 1)
            .astype(float, order="C")  # (pixel, bin or term, view)
            for array in (terms_of(lines, mean.flat), trusted, measured_line_integrals(mean.loss, rays) - lines)
        )
        across = terms.swapaxes(1, 2)
        normal = np.stack([(terms * weights[:, [index]]) @ across for index in range(len(lines))], axis=1)
        squares, *totals = (part.sum(axis=(1, 2)) for part in (weights * residuals**2, weights > 0, weights))
        return cls(normal, (weights * residuals) @ across, squares, np.stack(totals, axis=1))

    def __getitem__(self, pixels: slice | np.ndarray) -> Self:
        return type(self)(*(array[pixels] for array in vars(self).values()))

    def less(self, terms: np.ndarray) -> Self:
        """The evidence of the residuals that these factors (pixel, bin, term) leave."""
        right = self.right - (self.normal @ terms[..., None])[..., 0]
        return replace(self, right=right, squares=self.squares - np.sum(terms * (self.right + right), axis=(1, 2)))

    def mean_squares(self) -> np.ndarray:
        """(2, pixel): χ² per ray, and the weighted mean square of the residuals."""
        return np.asarray(self.squares / np.maximum(self.totals.T, 1e-30))


def _flat_ratios(mean: MeanPixel) -> np.ndarray:
    """(pixel, bin): each pixel's flat over the usual one, without the filter and the trend that all bins share."""
    known = mean.known
    flat = mean.loss.corrected(known.flat, 1.0).astype(float)
    flat /= _by_dimming(mean, lambda spectra: spectra.sum(axis=1))
    ratios = np.where(known.usable, flat / np.median(flat[:, known.usable], axis=1)[:, None, None], 1)
    trend = median_filter(np.average(ratios, axis=0, weights=mean.flat), (1, _TREND_COLUMNS), mode="reflect")
    return np.asarray((ratios / np.maximum(trend, 1e-12)).reshape(len(flat), -1).T)


def _from_flat(causes: Causes, evidence: _Evidence, ratios: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """(pixel, bin, term): the factors that each pixel's flat tells, fitted to the `evidence` of the `pooled` pixels."""
    per_flat = causes.terms_per_flat()
    pixels, bins = ratios.shape
    terms = np.empty((pixels, bins, bins + 2))
    # A pixel that fits far worse than the others, even with factors of its own, has no say.
    own = np.linalg.inv(evidence.normal * _OWN_PART**2 + np.eye(bins + 2))
    left = evidence.less(_OWN_PART**2 * (own @ evidence.right[..., None])[..., 0]).mean_squares()[0]
    own *= (left <= np.quantile(left, 0.98))[:, None, None, None]
    for index in range(bins):
        # The counts that a cause moves are a smaller share of a bin that has more of them.
        departures = (ratios - 1) / ratios[:, [index]]
        adjustments = np.einsum("fg,st->fstg", np.eye(bins), causes.shapes).reshape(-1, bins + 2, bins)
        options = np.concatenate(
            [per_flat[None, :, index].swapaxes(1, 2), adjustments]
        )  # (option, term, bin of the flat)
        design = np.einsum("otf,pf->pto", options, departures[pooled])
        weighted = design.swapaxes(1, 2) @ own[:, index]
        prior = np.r_[_PREDICTION_DEVIATION, np.full(len(adjustments), _ADJUSTMENT_DEVIATION)] ** -2.0
        normal = (weighted @ evidence.normal[:, index] @ design).sum(axis=0) + np.diag(prior)
        right = (weighted @ evidence.right[:, index, :, None]).sum(axis=0)[:, 0] + prior * (np.arange(len(prior)) == 0)
        terms[:, index] = departures @ np.tensordot(np.linalg.solve(normal, right), options, axes=1).T
    return terms


def _posterior(causes: Causes, evidence: _Evidence, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The causes' means and variances, each (pixel, cause)."""
    stacked = causes.on_terms.reshape(-1, len(causes.kinds))
    pixels = len(evidence.right)
    precision = stacked.T @ (evidence.normal @ causes.on_terms).reshape(pixels, *stacked.shape)
    covariance = np.linalg.inv(precision + np.diag(1 / variances[causes.kinds]))
    pull = evidence.right.reshape(pixels, -1) @ stacked
    return (covariance @ pull[..., None])[..., 0], np.einsum("pcc->pc", covariance)


def _variances(causes: Causes, evidence: _Evidence) -> np.ndarray:
    """(kind,), by MacKay's fixed point. The worst hundredth of the pixels has no say."""
    # of the expected variance, which decides only where there are no data
    variances = causes.expected
    weight = 0.01
    for _ in range(_VARIANCE_ITERATIONS):
        means, left = _posterior(causes, evidence, variances)
        squares = np.minimum(means**2, np.quantile(means**2, 0.99, axis=0)).sum(axis=0)
        determined = np.bincount(causes.kinds, (1 - left / variances[causes.kinds]).sum(axis=0))
        variances = (np.bincount(causes.kinds, squares) + weight * causes.expected) / (determined + weight)
    return np.asarray(variances)


def _unfit(chi_square: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    usual = np.median(chi_square[chi_square > 0]) if (chi_square > 0).any() else 0
    return np.asarray((chi_square > _UNFIT_OVER_USUAL**2 * usual) & (mean_square > _UNFIT_RESIDUAL**2))


def _as_applied(terms: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """From factors (pixel, bin, term) on the mean pixel's line integrals to `pixel_terms`, on a pixel's own.

    The last term goes: it is the noise of this scan's flat, which the next scan will not share.
    """
    bins = terms.shape[1]
    terms = terms[..., :-1] * ~masked.reshape(-1, 1, 1)
    terms = np.linalg.solve(np.eye(bins) + terms[..., :bins], terms)
    return np.moveaxis(terms, 0, 2).reshape(bins, -1, *masked.shape).astype(np.float32)


def _with_bowtie(own: np.ndarray, mean: MeanPixel, typical: TypicalRays) -> np.ndarray:
    """Return `pixel_terms` that take out each pixel's `own` departure, and then what its filter changes."""
    bins = len(own)
    linear, deeper = np.split(_by_dimming(mean, typical.of_filter), 2, axis=1)
    left = np.eye(bins, bins + 1, dtype=np.float32)[..., None, None] - own
    on_lines = own + np.einsum("bkrc,ktrc->btrc", linear, left)
    return np.concatenate([on_lines, np.einsum("bkrc,ktrc->btrc", deeper, left[:, :bins])], axis=1)


def _by_dimming(mean: MeanPixel, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return (…, row, column): a function of the spectra behind each pixel's filter."""
    if not mean.bench.scales.bowtie:
        return function(mean.spectra())[..., None, None]
    levels = dimming_levels(mean.bench.dimming)
    values = np.stack([function(mean.spectra(dimming=level)) for level in levels], axis=-1)
    return np.asarray(make_interp_spline(levels, values, axis=-1)(mean.bench.dimming), np.float32)
