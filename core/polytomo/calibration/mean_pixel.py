"""Fitting the mean pixel's spectra and count-rate loss to a known object, and testing each label against the fit.

The fit is the maximum of the posterior, by Levenberg and Marquardt's method:

    min over z of  ½ Σ w · (y(z) − Y(z))² + ½ ‖z‖²

y are the measured line integrals after the count-rate correction, and Y the spectral model's along the object's paths,
on a bench with the faults that the data call for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polytomo.calibration.bench import Bench, Scales
from polytomo.calibration.bowtie import FILTER_MATERIALS
from polytomo.calibration.count_rate import CountRateLoss
from polytomo.calibration.known_object import KnownObject, Samples
from polytomo.calibration.spectra import SpectrumFamily
from polytomo.physics import SpectralModel, mass_attenuation

_SHARE_TOLERANCE = 0.03  # of each bin's share of the flat, which the counters' own efficiencies also move
_STEP = 1e-4  # of the finite differences, in deviations of the prior
_MOST_ITERATIONS = 30
_STEPS_PER_JACOBIAN = 4
_MOST_DAMPING = 1e10
_CONVERGED = 0.3  # of χ², where a change of 1 is one deviation
_EVIDENCE = 9.0  # of χ²: what a fault of the bench must gain beyond its parameters' cost, as three deviations do
_LEAST_SCATTER = 0.005  # of the primary beam: less moves no HU, and other small errors of the model pass for it
_SCATTER_ERROR = 0.04  # of the scatter in a stack or a pixel: what its simple model cannot follow
_LARGEST_FILTER_GAIN = (
    3.0  # of the logarithm: a filter that is less than none would swamp a bin with its softest photons
)
_LEAST_COUNTS = 1e-12  # of the flat: a trial step's count-rate correction may subtract more than there is


@dataclass(frozen=True)
class LabelTest:
    """What the fit would gain if one part's contents were free."""

    significance: float  # the fall of χ², over the χ² per sample that would be left
    departure: np.ndarray  # (bin,): the part's attenuation less its label's, over the label's


class MeanPixel:
    """The parameters z are those of the spectra, of the count-rate loss, of the bench and of the object, in that order.

    The spectra's hold for the brightest place of the flat. The mean pixel has the filter of a usual one.
    """

    def __init__(self, family: SpectrumFamily, known: KnownObject) -> None:
        self.family = family
        self.known = known
        self.bench = Bench(family, known)
        rate = CountRateLoss.parameter_count(len(known.flat))
        sizes = [family.parameter_count, rate, self.bench.parameter_count, known.parameter_count]
        self._cuts = np.cumsum(sizes)[:-1]
        self.z = np.zeros(sum(sizes))
        self.flat = np.median(known.flat[:, known.usable], axis=1).astype(float)
        self.brightest = float(np.exp(self.bench.usual_dimming))  # the flat's highest rate over a usual pixel's
        self._filter_tables = np.stack([mass_attenuation(name, family.kev) for name in FILTER_MATERIALS])

    @property
    def bench_parameters(self) -> np.ndarray:
        return self.z[self._cuts[1] : self._cuts[2]]

    @property
    def object_parameters(self) -> np.ndarray:
        return self.z[self._cuts[2] :]

    @property
    def loss(self) -> CountRateLoss:
        return self._loss(self.z[self._cuts[0] : self._cuts[1]])

    def spectra(self, threshold_shifts_kev: np.ndarray | float = 0.0, dimming: float | None = None) -> np.ndarray:
        """(bin, energy): those of the mean pixel, or of one with another `dimming` of the flat."""
        unfiltered = self.family.spectra(self.z[: self._cuts[0]], threshold_shifts_kev)
        return np.asarray(unfiltered * self._filter_transmission(self.bench_parameters, dimming))

    def line_integrals(self, samples: Samples, paths: np.ndarray) -> np.ndarray:
        """(bin, …): the model's, for samples with these paths."""
        primary = self._primary(self._model(self.z[: self._cuts[0]]), self.bench_parameters, paths, samples)
        gains = self.bench.gains(self.bench_parameters, self.bench.with_scatter(samples, np.exp(-primary)))
        return np.asarray(primary - gains, paths.dtype)

    def residuals(self, samples: Samples) -> np.ndarray:
        """(bin, …): the measured line integrals less the model's."""
        paths = self.known.paths(self.object_parameters, samples.places)
        return np.asarray(measured_line_integrals(self.loss, samples) - self.line_integrals(samples, paths))

    def forget_the_detector(self) -> None:
        """Returns the spectra, the loss and the bench to their priors, since a wrong label may have led them astray."""
        self.z[: self._cuts[2]] = 0

    def choose_faults(self, given: Samples) -> None:
        """Fit with all faults that a bench may have, and again with those that the data call for, by their evidence."""
        bench = self.bench
        own = slice(*self._cuts[1:])
        self._rescale(bench.widest)
        self.fit(given)
        samples = self.prepared(given)
        measured = slice(0, -len(self.z))
        jacobian = self._jacobian(samples)[measured]
        errors = self._errors(self.z, samples)[measured]
        excess = max(1.0, errors @ errors / self.known.degrees_of_freedom(samples))
        # The fit is made linear about z, and its scatter has the shape that was found.
        curvature = jacobian.T @ jacobian / excess
        pull = jacobian.T @ (jacobian @ self.z - errors) / excess

        def cost(scales: Scales) -> float:
            factors = np.ones(len(self.z))
            factors[own] = bench.factors(scales) / np.maximum(bench.factors(bench.widest), 1e-30)
            normal = factors[:, None] * curvature * factors + np.eye(len(factors))
            explained = factors * pull @ np.linalg.solve(normal, factors * pull)
            return float(np.linalg.slogdet(normal)[1] - explained + _EVIDENCE * np.count_nonzero(scales))

        self._rescale(min(bench.choices(), key=cost))
        self.fit(given)
        if bench.scales.scatter and bench.scatter(self.bench_parameters, samples).mean(axis=0).max() < _LEAST_SCATTER:
            self._rescale(min((scales for scales in bench.choices() if not scales.scatter), key=cost))
            self.fit(given)

    def _rescale(self, scales: Scales) -> None:
        """Give the bench other scales, and keep the faults that both allow as they are."""
        values = self.bench_parameters * self.bench.factors(self.bench.scales)
        factors = self.bench.factors(scales)
        self.z[slice(*self._cuts[1:])] = np.divide(values, factors, np.zeros_like(values), where=factors > 0)
        self.bench.scales = scales

    def fit(self, given: Samples) -> None:
        """Improves z, from where it is."""
        damping = 1.0
        for _ in range(_MOST_ITERATIONS):
            samples = self.prepared(given)
            errors = self._errors(self.z, samples)
            jacobian = self._jacobian(samples)
            curvature = jacobian.T @ jacobian
            while True:
                trial, trial_errors = self._step(samples, errors, jacobian, curvature + damping * np.eye(len(self.z)))
                if (gain := errors @ errors - trial_errors @ trial_errors) > 0:
                    break
                if (damping := 10 * damping + 1) > _MOST_DAMPING:
                    return
            self.z = trial
            damping = damping / 10
            if gain < _CONVERGED * max(1, errors @ errors / self.known.degrees_of_freedom(samples)):
                return

    def _step(
        self, samples: Samples, errors: np.ndarray, jacobian: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best z and its errors, of several steps with one Jacobian. They follow a curved valley cheaply."""
        z = self.z
        trials = []
        with np.errstate(all="ignore"):
            for _ in range(_STEPS_PER_JACOBIAN):
                z = z - np.linalg.solve(curvature, jacobian.T @ errors)
                trials.append((z, errors := self._errors(z, samples)))
                if not np.isfinite(errors @ errors):
                    break
        return min(trials, key=lambda trial: np.nan_to_num(trial[1] @ trial[1], nan=np.inf))

    def test_labels(self, samples: Samples) -> list[LabelTest]:
        """The score test of each label, with all other parameters free to follow."""
        samples = self.prepared(samples)
        errors = self._errors(self.z, samples)
        jacobian = self._jacobian(samples)
        inverse = np.linalg.inv(jacobian.T @ jacobian)
        errors = errors - jacobian @ (inverse @ (jacobian.T @ errors))
        lengths = self.known.lengths(self.object_parameters, samples.places)
        tests = []
        for length, attenuation in zip(lengths, self._label_attenuation(samples), strict=False):
            rows = samples.whitened(np.eye(len(attenuation))[..., None] * length).reshape(len(attenuation), -1)
            followed = rows @ jacobian[: rows.shape[1]]
            pull = rows @ errors[: rows.shape[1]]
            change = np.linalg.lstsq(rows @ rows.T - followed @ inverse @ followed.T, pull, rcond=None)[0]
            gain = float(change @ pull)
            excess = max(1.0, (errors @ errors - gain) / self.known.degrees_of_freedom(samples))
            tests.append(LabelTest(gain / excess, change / attenuation))
        return tests

    def label_residuals(self, samples: Samples) -> np.ndarray:
        """(label, bin): the residual along each part, as a share of the attenuation that its label states."""
        lengths = self.known.lengths(self.object_parameters, samples.places)[: len(self.known.labels)]
        weighted = samples.weights * self.residuals(samples)
        normal = np.einsum("is,js,bs->bij", lengths, lengths, samples.weights)
        per_length = np.einsum("bij,js,bs->ib", np.linalg.pinv(normal, rtol=1e-12), lengths, weighted, optimize=True)
        return np.asarray(per_length / self._label_attenuation(samples))

    def _label_attenuation(self, samples: Samples) -> np.ndarray:
        """(label, bin): per unit of length, in the spectra that reach each part. That of air counts as water's."""
        known = self.known
        parameters = self.object_parameters
        paths = known.paths(parameters, samples.places)
        behind, _ = self.bench.with_filter(self.bench_parameters, paths, self.bench.dimming_of(samples))
        slopes = self._model(self.z[: self._cuts[0]]).linearised(behind)[1][:, : len(paths)]
        lengths = known.lengths(parameters, samples.places)[: len(known.labels)]
        usual = np.einsum("ls,bms->lbm", lengths / np.maximum(lengths.sum(axis=1, keepdims=True), 1e-30), slopes)
        contents = np.where(known.labelled.any(axis=1, keepdims=True), known.labelled, known.labelled[0])
        return np.maximum(np.einsum("lbm,lm->lb", usual, contents), 1e-30)

    def prepared(self, samples: Samples) -> Samples:
        """Return the samples with their scatter's fields and, if they are noisy, their expected counts.

        The count-rate correction is taken at those. On noisy counts, a wrong one would gain by damping the noise.
        """
        spectrum, rate, faults, shape = np.split(self.z, self._cuts)
        model = self._model(spectrum)
        loss = self._loss(rate)
        if self.bench.scales.scatter:
            self.bench.work_out_scatter(faults, model, shape)
        primary = self._primary(model, faults, self.known.paths(shape, samples.places), samples)
        samples = self.bench.with_scatter(samples, np.exp(-primary))
        if samples.shared_variance is not None:
            doubt = _SCATTER_ERROR * self.bench.scatter(faults, samples)
            shared = samples.summed_by_group(doubt**2 * samples.weights) / samples.summed_by_group(samples.weights)
            samples = replace(samples, shared_variance=samples.shared_variance + shared)
        if not self.known.noisy:
            return samples
        without_loss = loss.corrected(samples.flat, 1.0) * np.exp(self.bench.gains(faults, samples) - primary)
        return replace(samples, expected=loss.measured(without_loss, 1.0).clip(_LEAST_COUNTS))

    def _model(self, parameters: np.ndarray) -> SpectralModel:
        spectra = self.family.spectra(parameters) @ self.bench.membership
        return SpectralModel(self.bench.materials, spectra / spectra.sum(axis=1, keepdims=True), self.bench.attenuation)

    def _loss(self, parameters: np.ndarray) -> CountRateLoss:
        return CountRateLoss.from_parameters(parameters, self.brightest)

    def _filter_transmission(self, faults: np.ndarray, dimming: float | None = None) -> np.ndarray:
        paths = self.bench.filter_paths(faults, np.array(self.bench.usual_dimming if dimming is None else dimming))
        return np.asarray(np.exp(np.minimum(-paths @ self._filter_tables, _LARGEST_FILTER_GAIN)))

    def _primary(self, model: SpectralModel, faults: np.ndarray, paths: np.ndarray, samples: Samples) -> np.ndarray:
        """(bin, …): the line integrals without scatter and drift."""
        behind, in_air = self.bench.with_filter(faults, paths, self.bench.dimming_of(samples))
        lines = model.line_integrals(behind)
        return lines - model.line_integrals(in_air) if self.bench.scales.bowtie else lines

    def _residuals(self, z: np.ndarray, samples: Samples) -> np.ndarray:
        spectrum, rate, faults, shape = np.split(z, self._cuts)
        primary = self._primary(self._model(spectrum), faults, self.known.paths(shape, samples.places), samples)
        return np.asarray(
            measured_line_integrals(self._loss(rate), samples) - primary + self.bench.gains(faults, samples)
        )

    def _share_errors(self, z: np.ndarray) -> np.ndarray:
        spectrum, rate, faults, _ = np.split(z, self._cuts)
        return self._share_misfit(
            self.family.spectra(spectrum), self._true_flat(rate), self._filter_transmission(faults)
        )

    def _true_flat(self, rate: np.ndarray) -> np.ndarray:
        return np.asarray(self._loss(rate).corrected(self.flat, 1.0).clip(_LEAST_COUNTS))

    @staticmethod
    def _share_misfit(spectra: np.ndarray, flat: np.ndarray, filtered: np.ndarray) -> np.ndarray:
        """(…, bin). Any one of the arguments may have a further first axis."""
        ratios = np.log(flat / (spectra @ filtered[..., None])[..., 0])
        return np.asarray((ratios - ratios.mean(axis=-1, keepdims=True)) / _SHARE_TOLERANCE)

    def _errors(self, z: np.ndarray, samples: Samples) -> np.ndarray:
        """All that is squared and summed: the samples' residuals, those of the flat's shares, and the prior's."""
        return np.r_[samples.whitened(self._residuals(z, samples)).ravel(), self._share_errors(z), z]

    def _jacobian(self, samples: Samples) -> np.ndarray:
        """(error, parameter), by the chain rule through the spectral model, which is the costly part."""
        spectrum, rate, faults, shape = np.split(self.z, self._cuts)
        model = self._model(spectrum)
        paths = self.known.paths(shape, samples.places)
        dimming = self.bench.dimming_of(samples)
        behind, in_air = self.bench.with_filter(faults, paths, dimming)
        transmission, slopes = model.linearised(behind)
        stepped = _stepped(self.family.spectra, spectrum)
        banded = stepped @ self.bench.membership
        reshaped = (banded / banded.sum(axis=2, keepdims=True) - model.spectra) / _STEP
        by_spectrum = reshaped @ model.band_transmission(behind) / transmission
        by_rate = _derivatives(lambda z: measured_line_integrals(self._loss(z), samples), rate)
        by_faults = _derivatives(lambda z: self.bench.gains(z, samples), faults)
        if self.bench.scales.bowtie:
            flat, flat_slopes = model.linearised(in_air)
            by_spectrum -= reshaped @ model.band_transmission(in_air) / flat
            thicker = _derivatives(lambda z: self.bench.filter_paths(z, dimming), faults)
            by_faults -= np.einsum("bms,pms->pbs", (slopes - flat_slopes)[:, len(paths) :], thicker)
        moved = _derivatives(lambda z: self.known.paths(z, samples.places), shape)
        by_shape = -np.einsum("bms,pms->pbs", slopes[:, : len(paths)], moved)
        by_all = np.concatenate([by_spectrum, by_rate, by_faults, by_shape])
        of_shares = np.zeros((len(self.z), len(self.flat)))
        now = self.family.spectra(spectrum), self._true_flat(rate), self._filter_transmission(faults)
        misfits = [
            self._share_misfit(stepped, *now[1:]),
            self._share_misfit(now[0], _stepped(self._true_flat, rate), now[2]),
            self._share_misfit(*now[:2], _stepped(self._filter_transmission, faults)),
        ]
        of_shares[: self._cuts[2]] = (np.concatenate(misfits) - self._share_misfit(*now)) / _STEP
        return np.concatenate([samples.whitened(by_all).reshape(len(self.z), -1), of_shares, np.eye(len(self.z))], 1).T


def measured_line_integrals(loss: CountRateLoss, samples: Samples) -> np.ndarray:
    """(bin, …): −ln of the counts over the flat, both at a vanishing rate."""
    expected = samples.counts if samples.expected is None else samples.expected
    corrected, flat = (loss.corrected(values, 1.0).clip(_LEAST_COUNTS) for values in (expected, samples.flat))
    return np.asarray(np.log(flat / corrected * expected / samples.counts))


def _derivatives(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """(parameter, …), by forward differences."""
    return np.asarray((_stepped(function, at) - function(at)) / _STEP)


def _stepped(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """(parameter, …): the function after a step in each parameter."""
    return np.stack([function(at + step) for step in _STEP * np.eye(len(at))])
