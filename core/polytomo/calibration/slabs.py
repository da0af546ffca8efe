"""A slab scan as a known object: each stack is one part, whose length along a ray is that ray's obliquity."""

from collections.abc import Iterator

import numpy as np

from polytomo.calibration.known_object import KnownObject, Samples
from polytomo.errors import InputError
from polytomo.physics import density, mass_attenuation
from polytomo.scan import Block, Scan

FEWEST_STACKS, FEWEST_THICKNESSES = 5, 3
_THICKNESS_TOLERANCE, _DENSITY_TOLERANCE = 0.002, 0.003  # of a machined stack, and of a plastic's tabulated density
_MODEL_ERROR, _RELATIVE_MODEL_ERROR = 1e-4, 1e-4  # of a line integral: the tables, and the merging of energies
_BAND_VALUES = 1 << 21
_ODD_PIXEL = 6.0  # times the usual pixel's departure from the median one
# Water's attenuation at 30 keV is 1.8 times that at 60 keV, and aluminium's 4 times. Stacks that span less than this
# much of that ratio cannot tell the energies within a bin apart.
_LEAST_SPAN_OF_ENERGY_DEPENDENCE = 0.4
_LEAST_DEPTH = 0.1  # the line integral at 60 keV of about 5 mm of water


class Slabs(KnownObject):
    source, part_kind = "slabs", "stack"
    advice = "Check the stacks' order, layers and units, the flat and the thresholds."

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        stacks = scan.attributes.slabs or ()
        self._views = np.array([index for index, stack in enumerate(stacks) if any(layer.mm for layer in stack)], int)
        self.materials = tuple(dict.fromkeys(["water", *(layer.material for stack in stacks for layer in stack)]))
        self.labels, self.labelled = [], np.zeros((len(self._views), len(self.materials)))
        for amounts, view in zip(self.labelled, self._views, strict=True):
            for layer in stacks[view]:
                mg_ml = density(layer.material) if layer.mg_ml is None else layer.mg_ml
                amounts[self.materials.index(layer.material)] += layer.mm * mg_ml
            layers = " + ".join(_layer_name(one.material, one.mm, one.mg_ml) for one in stacks[view])
            self.labels.append(f"stack {view} ({layers})")
        self.parameter_count = len(self.labels) + len(self.materials) - 1

        source, pixel = scan.geometry.rays(0)
        along = pixel - source
        self._obliquity = np.linalg.norm(along, axis=-1) / np.abs(along @ scan.geometry.frame[0, 1])

    def contents(self, parameters: np.ndarray) -> np.ndarray:
        """Water's density is exact, since it defines the HU."""
        stacks, densities = parameters[: len(self.labels)], np.r_[0, parameters[len(self.labels) :]]
        return self.labelled * np.outer(1 + _THICKNESS_TOLERANCE * stacks, 1 + _DENSITY_TOLERANCE * densities)

    def lengths(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        stack, obliquity = places
        return np.asarray(np.equal.outer(np.arange(len(self.labels)), stack) * obliquity)

    def bands(self, parameters: np.ndarray | None) -> Iterator[tuple[slice, Samples]]:
        bins, _, rows, columns = self.scan.shape
        step = max(1, _BAND_VALUES // (bins * len(self._views) * columns))
        for band in (slice(start, min(rows, start + step)) for start in range(0, rows, step)):
            places = np.broadcast_arrays(np.arange(len(self._views))[:, None, None], self._obliquity[band])
            block = Block(self._views, np.full(len(self._views), band.start), band.stop - band.start)
            yield band, Samples(*self._read(block, self.scan.attributes.frames), np.stack(places))

    def samples(self, parameters: np.ndarray | None, sound: np.ndarray, departures: np.ndarray | None) -> Samples:
        """One per stack: the mean of the pixels' line integrals. Their departures cancel in it."""
        lines, weights = np.zeros((2, self.scan.bins, len(self.labels), *sound.shape), np.float32)
        for band, rays in self.bands(parameters):
            lines[:, :, band], weights[:, :, band] = np.log(rays.flat / rays.counts), rays.weights
        sound = sound & (weights > 0).all(axis=(0, 1))
        if not sound.any():
            raise InputError("No pixel has usable counts behind every stack: leave out the stacks that stop the beam.")
        lines, weights = lines[..., sound], weights[..., sound]
        apart = np.abs(lines - np.median(lines, axis=2, keepdims=True)).mean(axis=(0, 1))
        usual = apart <= _ODD_PIXEL * np.median(apart)
        mean = lines[..., usual].mean(axis=2, dtype=float)
        variance = (1 / weights[..., usual]).mean(axis=2, dtype=float) / usual.sum()
        flat = self.flat[:, sound][:, usual].mean(axis=1, keepdims=True, dtype=float) * np.ones_like(mean)
        places = np.stack(np.broadcast_arrays(np.arange(len(self.labels)), self._obliquity[sound][usual].mean()))
        variance += _MODEL_ERROR**2 + (_RELATIVE_MODEL_ERROR * mean) ** 2
        return Samples(flat * np.exp(-mean), flat, 1 / variance, places)

    def check_determined(self, used: np.ndarray) -> None:
        stacks = np.unique(self.labelled[used], axis=0)
        soft, hard = (stacks @ np.stack([mass_attenuation(name, [30, 60]) for name in self.materials])).T
        advice = "plastic or water in three or more thicknesses up to the object's, each alone and with aluminium"
        if len(stacks) < FEWEST_STACKS:
            raise InputError(
                f"Too few stacks: {len(stacks)} different ones cannot determine the spectra, and at least "
                f"{FEWEST_STACKS} are needed. Add {advice}."
            )
        if len(np.unique(np.round(hard / hard.max(), 1))) < FEWEST_THICKNESSES or hard.max() < _LEAST_DEPTH:
            raise InputError(
                f"The stacks are too thin or too alike in thickness to determine the spectra. Add {advice}."
            )
        if self.scan.bins > 1 and np.ptp(soft / hard) < _LEAST_SPAN_OF_ENERGY_DEPENDENCE:
            heavy = np.mean(soft / hard) > 3
            lacking = "plastic or water, such as pmma" if heavy else "a heavier material, such as aluminium or pvc"
            raise InputError(
                "The stacks cannot determine the spectra, since all of them attenuate like one material. "
                f"Add stacks with {lacking}."
            )


def _layer_name(material: str, mm: float, mg_ml: float | None) -> str:
    return f"{mm:g} mm {material}" + (f" at {mg_ml:g} mg/mL" if mg_ml else "")
