"""Fitting the mean pixel's spectra and count-rate loss to a known object, and testing each label against the fit.

The fit is the maximum of the posterior, by Levenberg and Marquardt's method:

    min over z of  ½ Σ w · (y(z) − Y(z))² + ½ ‖z‖²

y are the measured line integrals after the count-rate correction, and Y the spectral model's along the object's paths.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polytomo.calibration.count_rate import CountRateLoss
from polytomo.calibration.known_object import KnownObject, Samples
from polytomo.calibration.spectra import SpectrumFamily
from polytomo.physics import SpectralModel
from polytomo.physics.spectral import energy_bands

_SHARE_TOLERANCE = 0.03  # of each bin's share of the flat, which the counters' own efficiencies also move
_STEP = 1e-4  # of the finite differences, in deviations of the prior
_MOST_ITERATIONS, _STEPS_PER_JACOBIAN, _MOST_DAMPING = 30, 4, 1e10
_CONVERGED = 0.3  # of χ², where a change of 1 is one deviation
_LEAST_COUNTS = 1e-12  # of the flat: a trial step's count-rate correction may subtract more than there is


@dataclass(frozen=True)
class LabelTest:
    """What the fit would gain if one part's contents were free."""

    significance: float  # the fall of χ², over the χ² per sample that would be left
    departure: np.ndarray  # (bin,): the part's attenuation less its label's, over the label's


class MeanPixel:
    """The parameters z are those of the spectra, of the count-rate loss and of the object, in that order."""

    def __init__(self, family: SpectrumFamily, known: KnownObject) -> None:
        self.family, self.known = family, known
        self.membership, self._attenuation = energy_bands(family.kev, family.emitted[None], known.materials)
        sizes = [family.parameter_count, CountRateLoss.parameter_count(len(known.flat)), known.parameter_count]
        self._cuts, self.z = np.cumsum(sizes)[:-1], np.zeros(sum(sizes))
        self.flat = np.median(known.flat[:, known.usable], axis=1).astype(float)

    @property
    def spectrum_parameters(self) -> np.ndarray:
        return self.z[: self._cuts[0]]

    @property
    def object_parameters(self) -> np.ndarray:
        return self.z[self._cuts[1] :]

    @property
    def loss(self) -> CountRateLoss:
        return CountRateLoss.from_parameters(self.z[self._cuts[0] : self._cuts[1]])

    @property
    def model(self) -> SpectralModel:
        return self._model(self.spectrum_parameters)

    def residuals(self, samples: Samples) -> np.ndarray:
        """(bin, …): the measured line integrals less the model's."""
        return self._residuals(self.z, samples)

    def forget_the_detector(self) -> None:
        """Returns the spectra and the loss to their priors, since a wrong label may have led them far astray."""
        self.z[: self._cuts[1]] = 0

    def fit(self, samples: Samples) -> None:
        """Improves z, from where it is."""
        damping = 1.0
        for _ in range(_MOST_ITERATIONS):
            samples = self._with_expected_counts(samples)
            errors, jacobian = self._errors(self.z, samples), self._jacobian(samples)
            curvature = jacobian.T @ jacobian
            while True:
                trial, trial_errors = self._step(samples, errors, jacobian, curvature + damping * np.eye(len(self.z)))
                if (gain := errors @ errors - trial_errors @ trial_errors) > 0:
                    break
                if (damping := 10 * damping + 1) > _MOST_DAMPING:
                    return
            self.z, damping = trial, damping / 10
            if gain < _CONVERGED * max(1, errors @ errors / len(errors)):
                return

    def _step(
        self, samples: Samples, errors: np.ndarray, jacobian: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best z and its errors, of several steps with one Jacobian. They follow a curved valley cheaply."""
        z, trials = self.z, []
        with np.errstate(all="ignore"):
            for _ in range(_STEPS_PER_JACOBIAN):
                z = z - np.linalg.solve(curvature, jacobian.T @ errors)
                trials.append((z, errors := self._errors(z, samples)))
                if not np.isfinite(errors @ errors):
                    break
        return min(trials, key=lambda trial: np.nan_to_num(trial[1] @ trial[1], nan=np.inf))

    def test_labels(self, samples: Samples) -> list[LabelTest]:
        """The score test of each label, with all other parameters free to follow."""
        samples = self._with_expected_counts(samples)
        errors, jacobian = self._errors(self.z, samples), self._jacobian(samples)
        inverse = np.linalg.inv(jacobian.T @ jacobian)
        errors = errors - jacobian @ (inverse @ (jacobian.T @ errors))
        lengths, tests = self.known.lengths(self.object_parameters, samples.places), []
        for length, attenuation in zip(lengths, self._label_attenuation(samples), strict=False):
            rows = samples.whitened(np.eye(len(attenuation))[..., None] * length).reshape(len(attenuation), -1)
            followed, pull = rows @ jacobian[: rows.shape[1]], rows @ errors[: rows.shape[1]]
            change = np.linalg.lstsq(rows @ rows.T - followed @ inverse @ followed.T, pull, rcond=None)[0]
            gain = float(change @ pull)
            tests.append(LabelTest(gain / max(1.0, (errors @ errors - gain) / rows.shape[1]), change / attenuation))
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
        known, parameters = self.known, self.object_parameters
        slopes = self.model.linearised(known.paths(parameters, samples.places))[1]
        lengths = known.lengths(parameters, samples.places)[: len(known.labels)]
        usual = np.einsum("ls,bms->lbm", lengths / np.maximum(lengths.sum(axis=1, keepdims=True), 1e-30), slopes)
        contents = np.where(known.labelled.any(axis=1, keepdims=True), known.labelled, known.labelled[0])
        return np.maximum(np.einsum("lbm,lm->lb", usual, contents), 1e-30)

    def _with_expected_counts(self, samples: Samples) -> Samples:
        """The count-rate correction is taken at these. On noisy counts, a wrong one would gain by damping the noise."""
        loss, paths = self.loss, self.known.paths(self.object_parameters, samples.places)
        without_loss = self.model.expected_counts(paths, loss.corrected(samples.flat, 1.0))
        return replace(samples, expected=loss.measured(without_loss, 1.0).clip(_LEAST_COUNTS))

    def _model(self, parameters: np.ndarray) -> SpectralModel:
        spectra = self.family.spectra(parameters) @ self.membership
        return SpectralModel(self.known.materials, spectra / spectra.sum(axis=1, keepdims=True), self._attenuation)

    def _residuals(self, z: np.ndarray, samples: Samples) -> np.ndarray:
        spectrum, rate, shape = np.split(z, self._cuts)
        return _measured(rate, samples) - self._model(spectrum).line_integrals(self.known.paths(shape, samples.places))

    def _share_errors(self, z: np.ndarray) -> np.ndarray:
        spectrum, rate, _ = np.split(z, self._cuts)
        flat = CountRateLoss.from_parameters(rate).corrected(self.flat, 1.0).clip(_LEAST_COUNTS)
        ratios = np.log(flat / self.family.spectra(spectrum).sum(axis=1))
        return np.asarray((ratios - ratios.mean()) / _SHARE_TOLERANCE)

    def _errors(self, z: np.ndarray, samples: Samples) -> np.ndarray:
        """All that is squared and summed: the samples' residuals, those of the flat's shares, and the prior's."""
        return np.r_[samples.whitened(self._residuals(z, samples)).ravel(), self._share_errors(z), z]

    def _jacobian(self, samples: Samples) -> np.ndarray:
        """(error, parameter), by the chain rule through the spectral model, which is the costly part."""
        spectrum, rate, shape = np.split(self.z, self._cuts)
        model, paths = self.model, self.known.paths(shape, samples.places)
        (transmission, slopes), passed = model.linearised(paths), model.band_transmission(paths)
        by_spectrum = _derivatives(lambda z: self._model(z).spectra, spectrum) @ passed / transmission
        by_rate = _derivatives(lambda z: _measured(z, samples), rate)
        moved = _derivatives(lambda z: self.known.paths(z, samples.places), shape)
        by_shape = -np.einsum("bms,pms->pbs", slopes, moved)
        of_samples = samples.whitened(np.concatenate([by_spectrum, by_rate, by_shape])).reshape(len(self.z), -1)
        of_shares = np.zeros((len(self.z), len(self.flat)))
        of_shares[: self._cuts[1]] = _derivatives(self._share_errors, self.z[: self._cuts[1]])
        return np.concatenate([of_samples, of_shares, np.eye(len(self.z))], axis=1).T


def measured_line_integrals(loss: CountRateLoss, samples: Samples) -> np.ndarray:
    """(bin, …): −ln of the counts over the flat, both at a vanishing rate."""
    expected = samples.counts if samples.expected is None else samples.expected
    corrected, flat = (loss.corrected(values, 1.0).clip(_LEAST_COUNTS) for values in (expected, samples.flat))
    return np.asarray(np.log(flat / corrected * expected / samples.counts))


def _measured(rate_parameters: np.ndarray, samples: Samples) -> np.ndarray:
    return measured_line_integrals(CountRateLoss.from_parameters(rate_parameters), samples)


def _derivatives(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """(parameter, …), by forward differences."""
    value = function(at)
    return np.stack([(function(at + step) - value) / _STEP for step in _STEP * np.eye(len(at))])
