"""What a real bench adds to a known object's line integrals: a bowtie, the object's own scatter, and a drifting tube.

    Y(p + f) − Y(f) − ln(1 + s) − δ

Y is the spectral model, p the object's paths and f the filter's. s is the scatter over the primary beam, and δ the
logarithm of the tube's output over that in the flat. Each fault's parameters are multiplied by a scale, which is zero
unless the data call for that fault.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise, product, starmap
from typing import NamedTuple

import numpy as np

from polytomo.calibration.bowtie import (
    FILTER_MATERIALS,
    FILTER_PARAMETERS,
    filter_attenuation,
    filter_paths,
    flat_dimming,
)
from polytomo.calibration.known_object import KnownObject, Samples
from polytomo.calibration.own_scatter import SCATTER_PARAMETERS, OwnScatter, node_columns, scatter_amounts
from polytomo.calibration.spectra import SpectrumFamily
from polytomo.physics import SpectralModel
from polytomo.physics.materials import mass_scattering
from polytomo.physics.spectral import energy_bands

_DRIFTS = 0.0, 0.002, 0.006, 0.02  # the deviations of the tube's output that are tried
_LEAST_DIMMING = 0.03  # A flat that is more even than this hides no filter that matters.
_LEAST_WITH_SCATTER = 0.1  # of the primary beam: a trial step's scatter may be negative


class Scales(NamedTuple):
    bowtie: float
    scatter: float
    jitter: float  # of the tube's output, from each exposure to the next
    wander: float  # the same for its random walk, over all exposures


class Bench:
    """Its parameters are those of the filter, of the scatter, and each exposure's jitter and step, in that order."""

    def __init__(self, family: SpectrumFamily, known: KnownObject) -> None:
        self.known = known
        self.materials = (*known.materials, *FILTER_MATERIALS)
        self.membership, self.attenuation = energy_bands(family.kev, family.emitted[None], self.materials)
        self.dimming = flat_dimming(known.flat, known.usable)
        self.usual_dimming = np.median(self.dimming[known.usable])
        self._sizes = [FILTER_PARAMETERS, SCATTER_PARAMETERS, known.exposures, known.exposures]
        self._slices = list(starmap(slice, pairwise(accumulate(self._sizes, initial=0))))
        self.parameter_count = sum(self._sizes)
        self.widest = Scales(float(self.dimming.max() > _LEAST_DIMMING), 1.0, _DRIFTS[-1], _DRIFTS[-1])
        self.scales = self.widest
        self._per_path = filter_attenuation(family.kev, family.emitted)
        in_bands = self.membership * family.emitted[:, None] / (family.emitted @ self.membership)
        self._kev = family.kev @ in_bands
        self._scattering = np.stack([mass_scattering(name, family.kev) @ in_bands for name in known.materials], axis=2)
        self._scatter: OwnScatter | None = None

    def choices(self) -> Iterator[Scales]:
        """Yield every set of scales that the data may choose."""
        wanders = _DRIFTS if self.known.exposures > 1 else _DRIFTS[:1]
        return map(Scales._make, product({0.0, self.widest.bowtie}, (0.0, 1.0), _DRIFTS, wanders))

    def factors(self, scales: Scales) -> np.ndarray:
        """Return each parameter's scale."""
        return np.repeat(scales, self._sizes)

    def filter_paths(self, parameters: np.ndarray, dimming: np.ndarray) -> np.ndarray:
        """Return (filter's material, …) at pixels with this `dimming`."""
        return filter_paths(self._parts(parameters)[0], dimming, self._per_path)

    def with_filter(self, parameters: np.ndarray, paths: np.ndarray, dimming: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the paths through all `materials`: of rays through the object, and of the same pixels' flats."""
        filtered = self.filter_paths(parameters, dimming).astype(paths.dtype)
        return np.concatenate([paths, filtered]), np.concatenate([np.zeros_like(paths), filtered])

    def gains(self, parameters: np.ndarray, samples: Samples) -> np.ndarray:
        """Return (bin, …): ln(1 + s) + δ."""
        gains = self.outputs(parameters)[samples.where[0].astype(int) % self.known.exposures]
        if samples.scatter is None:
            return np.broadcast_to(gains, samples.counts.shape)
        return np.asarray(gains + np.log(np.maximum(1 + self.scatter(parameters, samples), _LEAST_WITH_SCATTER)))

    def outputs(self, parameters: np.ndarray) -> np.ndarray:
        """Return δ for each exposure."""
        _, _, jitter, steps = self._parts(parameters)
        return np.asarray(jitter + steps.cumsum() / np.sqrt(len(steps)))

    def scatter(self, parameters: np.ndarray, samples: Samples) -> np.ndarray:
        """Return s, as (bin, …)."""
        if samples.scatter is None:
            return np.zeros_like(samples.counts)
        fields = samples.scatter.reshape(SCATTER_PARAMETERS, *samples.counts.shape)
        return np.tensordot(scatter_amounts(self._parts(parameters)[1]).astype(fields.dtype), fields, axes=1)

    def dimming_of(self, samples: Samples) -> np.ndarray:
        row, column = samples.where[1:].round().astype(int)
        return np.asarray(self.dimming[row, column])

    def with_scatter(self, samples: Samples, primary: np.ndarray) -> Samples:
        """Return the samples with the scatter's fields over their `primary` transmission, if there is any scatter."""
        if self._scatter is None or not self.scales.scatter:
            return replace(samples, scatter=None)
        return replace(samples, scatter=np.concatenate(self._scatter.at(samples.where) / primary.astype(np.float32)))

    def work_out_scatter(self, parameters: np.ndarray, model: SpectralModel, object_parameters: np.ndarray) -> None:
        """Find the scatter's fields for the spectra and the object as they are fitted so far."""
        known = self.known
        columns = node_columns(known.usable.shape[1]).round().astype(int)
        paths = known.paths(object_parameters, known.scenes(columns))
        dimming = np.broadcast_to(self.dimming[len(self.dimming) // 2, columns], paths.shape[1:])
        behind, in_air = self.with_filter(parameters, paths, dimming)
        flat = model.transmission(in_air[:, 0])
        passed = model.band_transmission(behind)
        scattered = np.tensordot(self._scattering, paths, axes=1) * passed
        sources = np.einsum("be,pesc->pbsc", model.spectra, scattered, optimize=True) / flat[:, None]
        along_rays = (sources[1] * flat[:, None] / model.transmission(behind)).mean(axis=0)
        depths = np.average(along_rays, axis=1, weights=sources[1].mean(axis=0) + 1e-30)
        self._scatter = OwnScatter.of(known.scan.geometry, sources, flat, model.spectra @ self._kev, depths)

    def _parts(self, parameters: np.ndarray) -> list[np.ndarray]:
        return [scale * parameters[part] for scale, part in zip(self.scales, self._slices, strict=True)]
