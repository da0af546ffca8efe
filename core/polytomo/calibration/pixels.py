"""Each pixel's departure from the mean pixel, as a linear function of its line integrals and its count rate.

A departure has causes: a shift of each threshold, of the pulse height, of the dead time and of the filtration. The
fitted response says what each cause does to a pixel's flat, and to its line integrals behind any object. So the flat
alone tells most of the departure, also of a pixel that a phantom never shadows. Free terms stand for what the causes
miss. How much each kind of cause varies among the pixels is estimated from the data (empirical Bayes), and each pixel
then gets its posterior mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from polytomo.calibration.known_object import Samples
from polytomo.calibration.mean_pixel import MeanPixel, measured_line_integrals
from polytomo.monitor import Monitor
from polytomo.physics import SpectralModel, density, mass_attenuation
from polytomo.physics.spectral import energy_bands

_TYPICAL_MATERIALS = ("water", "bone", "iodine", "gadolinium")
_TYPICAL_SHARES = (1.0, 0.15, 0.004, 0.004)  # of the thickest water's mass along a ray, at most
_TYPICAL_RAYS = 2000
_TYPICAL_NOISE = 0.01  # of a line integral: keeps the terms from amplifying the noise of the rays that they correct
_SHIFT_KEV = 0.25  # of the finite differences
_FLAT_ERROR = 1e-3  # of a flat's logarithm, beyond what the causes explain
_TREND_COLUMNS = 31  # the flat's smooth trend over more columns than this is the beam's, not the pixels'
_PIXELS_FOR_VARIANCES, _VARIANCE_ITERATIONS = 1500, 25
_PIXELS_AT_ONCE = 4096
_UNFIT_OVER_USUAL, _UNFIT_RESIDUAL = 5.0, 0.01  # a pixel is masked if its RMS residual exceeds both
_LARGEST_DEPARTURE = 0.25  # of the line integral: beyond it, a linear correction is no longer sound


@dataclass(frozen=True)
class PixelFit:
    terms: np.ndarray  # as `Calibration.pixel_terms`
    terms_from_flat: np.ndarray  # the same, as far as the flat alone tells them
    masked: np.ndarray  # (row, column)
    rms: np.ndarray  # (bin,): of the departures, over typical rays


def fit_pixels(mean: MeanPixel, left_out: np.ndarray, thickest_mm: float, monitor: Monitor) -> PixelFit:
    """`left_out` marks the labels whose rays are not to be trusted."""
    known, typical = mean.known, _Typical.of(mean, thickest_mm)
    causes, flat = _Causes.of(mean, typical), _flat_departures(mean)
    bins, rows, columns = known.flat.shape
    bands = []
    for band, rays in known.bands(mean.object_parameters):
        monitor.progress(0.7 * band.start / rows, "pixels")
        bands.append(_Evidence.of(mean, rays, left_out, flat[:, band]))
    evidence = _Evidence(*(np.concatenate(parts) for parts in zip(*(band.arrays for band in bands), strict=True)))
    usable = np.flatnonzero(known.usable)
    variances = causes.variances(evidence[usable[:: 1 + len(usable) // _PIXELS_FOR_VARIANCES]])

    terms, squares = np.zeros((rows * columns, bins, bins + 2)), np.zeros((2, rows * columns))
    for start in range(0, len(terms), _PIXELS_AT_ONCE):
        monitor.progress(0.7 + 0.3 * start / len(terms), "pixels")
        part = slice(start, start + _PIXELS_AT_ONCE)
        terms[part] = np.einsum("btc,pc->pbt", causes.on_terms, causes.posterior(evidence[part], variances)[0])
        squares[:, part] = evidence[part].misfit(terms[part])
    spread = np.sum(terms[..., :-1] @ typical.moments * terms[..., :-1], axis=2)
    too_far = (spread > _LARGEST_DEPARTURE**2 * np.diag(typical.moments)[:bins]).any(axis=1)
    masked = ~known.usable.ravel() | too_far | _unfit(*squares)
    rms = np.sqrt(spread[~masked].sum(axis=0) / max(1, (~masked).sum()))
    from_flat = np.tensordot(evidence.flat, causes.terms_per_flat(variances), axes=1)
    masked = masked.reshape(rows, columns)
    return PixelFit(_as_applied(terms, masked), _as_applied(from_flat, masked), masked, rms)


def _as_applied(terms: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """From factors (pixel, bin, term) on the mean pixel's line integrals to `pixel_terms`, on a pixel's own.

    The last term goes: it is the noise of this scan's flat, which the next scan will not share.
    """
    bins, terms = terms.shape[1], terms[..., :-1] * ~masked.reshape(-1, 1, 1)
    terms = np.linalg.solve(np.eye(bins) + terms[..., :bins], terms)
    return np.moveaxis(terms, 0, 2).reshape(bins, -1, *masked.shape).astype(np.float32)


def _unfit(chi_square: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    usual = np.median(chi_square[chi_square > 0]) if chi_square.any() else 0
    return np.asarray((chi_square > _UNFIT_OVER_USUAL**2 * usual) & (mean_square > _UNFIT_RESIDUAL**2))


def _terms_of(lines: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(term, …): the line integrals, the share of the rate that they take away, and 1."""
    taken = 1 - np.tensordot(shares / shares.sum(), np.exp(-lines), axes=1)
    return np.concatenate([lines, taken[None], np.ones_like(taken[None])])


def _flat_departures(mean: MeanPixel) -> np.ndarray:
    """(bin, row, column): the logarithm of each pixel's flat over the usual one, less the trend that all bins share."""
    known = mean.known
    logs = np.log(mean.loss.corrected(known.flat, 1.0).clip(1e-12))
    logs = (logs - np.median(logs[:, known.usable], axis=1)[:, None, None]) * known.usable
    return np.asarray(logs - median_filter(logs.mean(axis=0), (1, _TREND_COLUMNS), mode="reflect"))


@dataclass(frozen=True)
class _Typical:
    """Rays through tissue, bone and contrast agents, over which the causes' effects are made linear in the terms."""

    membership: np.ndarray  # (energy, band)
    passed: np.ndarray  # (band, ray)
    spectra: np.ndarray  # (bin, band)
    terms: np.ndarray  # (term, ray), without the constant

    @classmethod
    def of(cls, mean: MeanPixel, thickest_mm: float) -> Self:
        rng, family = np.random.default_rng(0), mean.family
        water = density("water") * thickest_mm * rng.random(_TYPICAL_RAYS)
        paths = (
            water * np.array(_TYPICAL_SHARES)[:, None] * np.r_[[np.ones(len(water))], rng.random((3, len(water))) ** 3]
        )
        membership, attenuation = energy_bands(family.kev, family.emitted[None], _TYPICAL_MATERIALS)
        spectra = family.spectra(mean.spectrum_parameters) @ membership
        model = SpectralModel(_TYPICAL_MATERIALS, spectra / spectra.sum(axis=1, keepdims=True), attenuation)
        terms = _terms_of(model.line_integrals(paths), spectra.sum(axis=1))[:-1]
        return cls(membership, model.band_transmission(paths), spectra, terms)

    @property
    def moments(self) -> np.ndarray:
        return np.asarray(self.terms @ self.terms.T / self.terms.shape[1])

    def effects(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a change of the spectra (bin, energy) does to the flat's logarithm (bin,) and to the terms' factors."""
        change = change @ self.membership
        on_flat = change.sum(axis=1) / self.spectra.sum(axis=1)
        on_lines = on_flat[:, None] - change @ self.passed / (self.spectra @ self.passed)
        ridge = _TYPICAL_NOISE**2 * np.eye(len(self.terms))
        return on_flat, np.linalg.solve(self.moments + ridge, self.terms @ on_lines.T / self.terms.shape[1]).T


@dataclass(frozen=True)
class _Evidence:
    """Each pixel's weighted sums over its rays, from which its least-squares problem follows."""

    normal: np.ndarray  # (pixel, bin, term, term)
    right: np.ndarray  # (pixel, bin, term)
    totals: np.ndarray  # (pixel, 3): the sums of w·r², of w and of 1
    flat: np.ndarray  # (pixel, bin)

    @classmethod
    def of(cls, mean: MeanPixel, rays: Samples, left_out: np.ndarray, flat: np.ndarray) -> Self:
        lengths = mean.known.lengths(mean.object_parameters, rays.places).astype(np.float32)
        paths = np.tensordot(mean.known.contents(mean.object_parameters).T.astype(np.float32), lengths, axes=1)
        lines = mean.model.line_integrals(paths)
        weights = rays.weights * ~(lengths[np.flatnonzero(left_out)] > 0).any(axis=0)
        terms, weights, residuals = (
            array.reshape(*array.shape[:2], -1).transpose(2, 0, 1).astype(float)  # (pixel, bin or term, view)
            for array in (
                _terms_of(lines, rays.flat.mean(axis=(1, 2, 3))),
                weights,
                measured_line_integrals(mean.loss, rays) - lines,
            )
        )
        across = terms.swapaxes(1, 2)
        normal = np.stack([(terms * weights[:, [index]]) @ across for index in range(len(lines))], axis=1)
        totals = np.stack([part.sum(axis=(1, 2)) for part in (weights * residuals**2, weights, weights > 0)], axis=1)
        return cls(normal, (weights * residuals) @ across, totals, flat.reshape(len(flat), -1).T)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.normal, self.right, self.totals, self.flat

    def __getitem__(self, pixels: slice | np.ndarray) -> Self:
        return type(self)(*(array[pixels] for array in self.arrays))

    def misfit(self, terms: np.ndarray) -> np.ndarray:
        """(2, pixel): χ² per ray, and the weighted mean square of the residuals that these factors leave."""
        explained = np.sum(terms * (2 * self.right - (self.normal @ terms[..., None])[..., 0]), axis=(1, 2))
        return np.asarray((self.totals[:, 0] - explained) / np.maximum(self.totals[:, [2, 1]].T, 1e-30))


@dataclass(frozen=True)
class _Causes:
    on_flat: np.ndarray  # (bin, cause)
    on_terms: np.ndarray  # (bin, term, cause)
    kinds: np.ndarray  # (cause,): causes of one kind share a variance
    expected: np.ndarray  # (kind,): the variance before any data

    @classmethod
    def of(cls, mean: MeanPixel, typical: _Typical) -> Self:
        family, parameters = mean.family, mean.spectrum_parameters
        spectra, thresholds = family.spectra(parameters), family.thresholds_kev
        bins, each_bin, each_term = len(spectra), np.eye(len(spectra)), np.eye(len(spectra) + 2)

        def physical(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            on_flat, on_terms = typical.effects(change)
            return on_flat, np.pad(on_terms, [(0, 0), (0, 1)])

        def shifted(kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            higher, lower = (family.spectra(parameters, sign * _SHIFT_KEV * kev) for sign in (1, -1))
            return physical((higher - lower) / (2 * _SHIFT_KEV))

        nothing, aluminium = np.zeros((bins, bins + 2)), density("Al") * mass_attenuation("Al", family.kev)
        shapes = np.pad(np.linalg.eigh(typical.moments)[1].T[::-1], [(0, 0), (0, 1)])
        kinds = [  # a deviation to start from, and each cause's effects on the flat and on the terms
            (0.5, [shifted(one) for one in np.eye(len(thresholds))]),  # each threshold, in keV
            (0.01, [shifted(thresholds)]),  # the pulse height
            (0.05, [physical(-aluminium * spectra)]),  # the filtration, in mm
            (0.003, [(-np.ones(bins), np.outer(np.ones(bins), -each_term[bins]))]),  # the dead time
            (0.02, [(np.ones(bins), nothing)]),  # the pixel's sensitivity
            (0.005, [(one, nothing) for one in each_bin]),  # each counter's
            (0.001, [(one, np.outer(one, each_term[-1])) for one in each_bin]),  # the flat's noise
            *((0.002, [(0 * one, np.outer(one, shape)) for one in each_bin]) for shape in shapes[:3]),  # free terms
        ]
        on_flat, on_terms = (
            np.stack(parts, axis=-1) for parts in zip(*(one for _, kind in kinds for one in kind), strict=True)
        )
        numbers = np.repeat(np.arange(len(kinds)), [len(kind) for _, kind in kinds])
        return cls(on_flat, on_terms, numbers, np.array([deviation for deviation, _ in kinds]) ** 2)

    def posterior(self, evidence: _Evidence, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The causes' means and variances, each (pixel, cause)."""
        stacked, pixels = self.on_terms.reshape(-1, len(self.kinds)), len(evidence.flat)
        precision = stacked.T @ (evidence.normal @ self.on_terms).reshape(pixels, *stacked.shape)
        precision += self.on_flat.T @ self.on_flat / _FLAT_ERROR**2 + np.diag(1 / variances[self.kinds])
        pull = evidence.right.reshape(pixels, -1) @ stacked + evidence.flat @ self.on_flat / _FLAT_ERROR**2
        covariance = np.linalg.inv(precision)
        return (covariance @ pull[..., None])[..., 0], np.einsum("pcc->pc", covariance)

    def terms_per_flat(self, variances: np.ndarray) -> np.ndarray:
        """(bin of the flat, bin, term): the factors to expect of a pixel, for each unit of its flat's departures."""
        shared = variances[self.kinds] * self.on_flat
        causes = np.linalg.solve(shared @ self.on_flat.T + _FLAT_ERROR**2 * np.eye(len(shared)), shared)
        return np.einsum("fc,btc->fbt", causes, self.on_terms)

    def variances(self, evidence: _Evidence) -> np.ndarray:
        """(kind,), by MacKay's fixed point. The worst hundredth of the pixels has no say."""
        variances = self.expected
        for _ in range(_VARIANCE_ITERATIONS):
            means, left = self.posterior(evidence, variances)
            squares = np.minimum(means**2, np.quantile(means**2, 0.99, axis=0)).sum(axis=0)
            determined = np.bincount(self.kinds, (1 - left / variances[self.kinds]).sum(axis=0))
            variances = (np.bincount(self.kinds, squares) + self.expected * 1e-2) / (determined + 1e-2)
        return np.asarray(variances)
