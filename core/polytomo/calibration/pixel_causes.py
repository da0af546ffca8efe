"""Why pixels differ, and what each cause does to a pixel's flat and to its line integrals.

A pixel's departure is written as a linear function of its *terms*: its line integrals, the share of the open beam's
rate that the object takes away, and a constant. A cause's effect is made linear in them over rays through typical
objects.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from polytomo.calibration.bowtie import conversion
from polytomo.calibration.mean_pixel import MeanPixel
from polytomo.physics import SpectralModel, density, mass_attenuation
from polytomo.physics.spectral import energy_bands

_TYPICAL_MATERIALS = {"water": 1.0, "bone": 0.2, "iodine": 0.004, "gadolinium": 0.004}  # most mass, over the water's
_TYPICAL_RAYS = 2000
_TYPICAL_NOISE = 0.005  # of a line integral: keeps the terms from amplifying the noise of the rays that they correct
_SHIFT_KEV = 0.25  # of the finite differences
_FREE_SHAPES = 3
# Deviations among the pixels of a usual detector, before any data.
_THRESHOLD_KEV = 0.7
_PULSE_HEIGHT = 0.01
_FILTRATION_MM = 0.02
_DEAD_TIME = 0.05
_SENSITIVITY = 0.02
_COUNTER_SENSITIVITY = 0.005
_FLAT_NOISE = 0.001
_FREE_TERM = 0.002


def terms_of(lines: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(term, …) for line integrals (bin, …) and the bins' `shares` of the flat."""
    taken = 1 - np.tensordot(shares / shares.sum(), np.exp(-lines), axes=1)
    return np.concatenate([lines, taken[None], np.ones_like(taken[None])])


class _Effect(NamedTuple):
    on_flat: np.ndarray  # (bin,): the relative change
    on_terms: np.ndarray  # (bin, term): the factors


@dataclass(frozen=True)
class Causes:
    on_flat: np.ndarray  # (bin, cause)
    on_terms: np.ndarray  # (bin, term, cause)
    kinds: np.ndarray  # (cause,): causes of one kind share a variance
    expected: np.ndarray  # (kind,): that variance, before any data
    shapes: np.ndarray  # (shape, term): the directions in which typical rays' terms vary most, and the constant
    moments: np.ndarray  # (term, term): of typical rays, without the constant

    @classmethod
    def of(cls, mean: MeanPixel, rays: "TypicalRays") -> Self:
        family = mean.family
        spectra = mean.spectra()
        thresholds = family.thresholds_kev
        bins = len(spectra)
        each_bin = np.eye(len(spectra))

        def shifted(kev: np.ndarray) -> _Effect:
            higher, lower = (mean.spectra(sign * _SHIFT_KEV * kev) for sign in (1, -1))
            return rays.of_spectra((higher - lower) / (2 * _SHIFT_KEV))

        def free(shape: np.ndarray) -> list[_Effect]:
            return [_Effect(np.zeros(bins), np.outer(one, shape)) for one in each_bin]

        nothing = np.zeros((bins, bins + 2))
        aluminium = density("Al") * mass_attenuation("Al", family.kev)
        shapes = np.pad(np.linalg.eigh(rays.moments)[1].T[::-1][:_FREE_SHAPES], [(0, 1), (0, 1)])
        shapes[-1, -1] = 1
        kinds = [
            (_THRESHOLD_KEV, [shifted(one) for one in np.eye(len(thresholds))]),
            (_PULSE_HEIGHT, [shifted(thresholds)]),
            (_FILTRATION_MM, [rays.of_spectra(-aluminium * spectra)]),
            (_DEAD_TIME, [rays.of_dead_time()]),
            (_SENSITIVITY, [_Effect(np.ones(bins), nothing)]),
            (_COUNTER_SENSITIVITY, [_Effect(one, nothing) for one in each_bin]),
            (_FLAT_NOISE, free(shapes[-1])),
            *((_FREE_TERM, free(shape)) for shape in shapes[:-1]),
        ]
        effects = [effect for _, kind in kinds for effect in kind]
        on_flat, on_terms = (np.stack(parts, axis=-1) for parts in zip(*effects, strict=True))
        numbers = np.repeat(np.arange(len(kinds)), [len(kind) for _, kind in kinds])
        return cls(
            on_flat, on_terms, numbers, np.array([deviation for deviation, _ in kinds]) ** 2, shapes, rays.moments
        )

    def terms_per_flat(self) -> np.ndarray:
        """(bin of the flat, bin, term): the factors to expect of a pixel, for each unit of its flat's departures."""
        shared = self.expected[self.kinds] * self.on_flat
        return np.einsum("fc,btc->fbt", np.linalg.solve(shared @ self.on_flat.T, shared), self.on_terms)


class TypicalRays:
    """Rays through tissue, bone and contrast agents, as the mean pixel sees them."""

    def __init__(self, mean: MeanPixel, thickest_mm: float) -> None:
        draws = np.random.default_rng(0).random((len(_TYPICAL_MATERIALS), _TYPICAL_RAYS))
        others = np.array(list(_TYPICAL_MATERIALS.values()))[1:, None] * draws[1:] ** 4  # most rays hold little of them
        paths = density("water") * thickest_mm * draws[0] * np.r_[np.ones((1, _TYPICAL_RAYS)), others]
        family = mean.family
        materials = tuple(_TYPICAL_MATERIALS)
        self._membership, attenuation = energy_bands(family.kev, family.emitted[None], materials)
        self._spectra = mean.spectra() @ self._membership
        self._loss = mean.loss
        model = SpectralModel(materials, self._spectra / self._spectra.sum(axis=1, keepdims=True), attenuation)
        self._passed = model.band_transmission(paths)
        self._transmission = model.transmission(paths)
        self._model = model
        self._paths = paths
        self._flat = self._loss.corrected(mean.flat, 1.0)
        self._terms = terms_of(-np.log(self._transmission), self._flat)[:-1]
        self.moments = self._terms @ self._terms.T / _TYPICAL_RAYS

    def of_spectra(self, change: np.ndarray) -> _Effect:
        """The effect of a change of the spectra (bin, energy)."""
        change = change @ self._membership
        return self._effect(
            change.sum(axis=1) / self._spectra.sum(axis=1), change @ self._passed / (self._spectra @ self._passed)
        )

    def of_filter(self, spectra: np.ndarray) -> np.ndarray:
        """(bin, term): the `conversion` for a pixel whose filter gives it these spectra (bin, energy)."""
        totals = spectra.sum(axis=1)
        own = replace(self._model, spectra=spectra @ self._membership / (spectra @ self._membership).sum(1)[:, None])
        return conversion(own, totals / totals.sum(), self._model, self._paths)

    def of_dead_time(self) -> _Effect:
        """The effect of twice the fitted count-rate loss."""
        counts = self._flat[:, None] * np.c_[np.ones(len(self._flat)), self._transmission]
        change = self._loss.measured(counts, 1.0) / counts - 1
        return self._effect(change[:, 0], change[:, 1:])

    def _effect(self, on_flat: np.ndarray, on_counts: np.ndarray) -> _Effect:
        ridge = _TYPICAL_NOISE**2 * np.eye(len(self._terms))
        factors = np.linalg.solve(self.moments + ridge, self._terms @ (on_flat[:, None] - on_counts).T / _TYPICAL_RAYS)
        return _Effect(on_flat, np.pad(factors.T, [(0, 0), (0, 1)]))
