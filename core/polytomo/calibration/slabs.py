"""A slab scan as a known object: each stack is one part, whose length along a ray is that ray's obliquity."""

from collections.abc import Iterator

import numpy as np

from polytomo.calibration.departures import pixel_departures
from polytomo.calibration.known_object import KnownObject, Samples
from polytomo.errors import InputError
from polytomo.physics import density, mass_attenuation
from polytomo.scan import Block, Scan

FEWEST_STACKS = 5
FEWEST_THICKNESSES = 3
# of a machined stack, and of a plastic's tabulated density
_THICKNESS_TOLERANCE = 0.002
_DENSITY_TOLERANCE = 0.003
# of a line integral: the tables, and the merging of energies
_MODEL_ERROR = 1e-4
_RELATIVE_MODEL_ERROR = 1e-4
_BAND_VALUES = 1 << 21
_ZONES = 3, 9  # along the rows and the columns, at most
_ZONE_SIDE = 4  # pixels, at least
_ZONE_ERROR = 0.002  # of a zone's line integral: chips differ, however many pixels they have
_ODD_PIXEL = 6.0  # times the usual pixel's departure from the median one
# Water's attenuation at 30 keV is 1.8 times that at 60 keV, and aluminium's 4 times. Stacks that span less than this
# much of that ratio cannot tell the energies within a bin apart.
_LEAST_SPAN_OF_ENERGY_DEPENDENCE = 0.4
_LEAST_DEPTH = 0.1  # the line integral at 60 keV of about 5 mm of water


class Slabs(KnownObject):
    source = "slabs"
    part_kind = "stack"
    noisy = False
    advice = "Check the stacks' order, layers and units, the flat and the thresholds."

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        stacks = scan.attributes.slabs or ()
        self._views = np.array([index for index, stack in enumerate(stacks) if any(layer.mm for layer in stack)], int)
        self.materials = tuple(dict.fromkeys(["water", *(layer.material for stack in stacks for layer in stack)]))
        self.labels = []
        self.labelled = np.zeros((len(self._views), len(self.materials)))
        for amounts, view in zip(self.labelled, self._views, strict=True):
            for layer in stacks[view]:
                mg_ml = density(layer.material) if layer.mg_ml is None else layer.mg_ml
                amounts[self.materials.index(layer.material)] += layer.mm * mg_ml
            layers = " + ".join(_layer_name(one.material, one.mm, one.mg_ml) for one in stacks[view])
            self.labels.append(f"stack {view} ({layers})")
        self.parameter_count = len(self.labels) + len(self.materials) - 1
        self.exposures = len(self.labels)

        source, pixel = scan.geometry.rays(0)
        along = pixel - source
        self._obliquity = np.linalg.norm(along, axis=-1) / np.abs(along @ scan.geometry.frame[0, 1])

    def contents(self, parameters: np.ndarray) -> np.ndarray:
        """Water's density is exact, since it defines the HU."""
        stacks = parameters[: len(self.labels)]
        densities = np.r_[0, parameters[len(self.labels) :]]
        return self.labelled * np.outer(1 + _THICKNESS_TOLERANCE * stacks, 1 + _DENSITY_TOLERANCE * densities)

    def lengths(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        stack, obliquity = places
        return np.asarray(np.equal.outer(np.arange(len(self.labels)), stack) * obliquity)

    def scenes(self, columns: np.ndarray) -> np.ndarray:
        obliquity = self._obliquity[len(self._obliquity) // 2, columns]
        return np.stack(np.broadcast_arrays(np.arange(len(self.labels))[:, None], obliquity))

    def degrees_of_freedom(self, samples: Samples) -> int:
        """The zones' departures from their stack's mean have errors that are set too wide to count."""
        return len(samples.counts) * len(np.unique(samples.places[0]))

    def bands(self, parameters: np.ndarray | None) -> Iterator[tuple[slice, Samples]]:
        bins, _, rows, columns = self.scan.shape
        step = max(1, _BAND_VALUES // (bins * len(self._views) * columns))
        for band in (slice(start, min(rows, start + step)) for start in range(0, rows, step)):
            places = np.broadcast_arrays(np.arange(len(self._views))[:, None, None], self._obliquity[band])
            block = Block(self._views, np.full(len(self._views), band.start), band.stop - band.start)
            yield band, self._read(block, np.stack(places), np.arange(len(self._views)), self.scan.attributes.frames)

    def samples(self, parameters: np.ndarray | None, sound: np.ndarray, departures: np.ndarray | None) -> Samples:
        """One for each stack and zone of the detector: the mean of its pixels' line integrals.

        The pixels' departures cancel in a stack's mean over all zones, which is therefore known far better than each.
        """
        lines, weights = np.zeros((2, self.scan.bins, len(self.labels), *sound.shape), np.float32)
        for band, rays in self.bands(parameters):
            lines[:, :, band] = np.log(rays.flat / rays.counts)
            weights[:, :, band] = rays.weights
            if departures is not None:
                lines[:, :, band] -= pixel_departures(departures[:, :, None, band], rays.counts, rays.flat)
        sound = sound & (weights > 0).all(axis=(0, 1))
        if not sound.any():
            raise InputError("No pixel has usable counts behind every stack: leave out the stacks that stop the beam.")
        zones = [self._zone(lines, weights, pixels) for pixels in _zones(sound)]
        mean, noise, spread, flat, places = (np.stack(part, axis=-1) for part in zip(*zones, strict=True))
        stack, obliquity, row, column = np.broadcast_arrays(np.arange(len(self.labels))[:, None], *places)
        of_all = mean.mean(axis=2, keepdims=True)
        of_stack = (
            noise.mean(axis=2, keepdims=True) / len(zones) + _MODEL_ERROR**2 + (_RELATIVE_MODEL_ERROR * of_all) ** 2
        )
        # A zone departs alike behind every stack, so the stacks together must not outweigh one of them.
        of_zone = of_stack * len(zones) + len(self.labels) * (
            spread.mean(axis=2, keepdims=True) + (_ZONE_ERROR * of_all) ** 2
        )
        shared = of_stack - of_zone / len(zones)
        arrays = (
            flat[:, None] * np.exp(-mean),
            flat[:, None],
            1 / of_zone,
            [stack, obliquity],
            [stack, row, column],
            [stack],
            shared,
        )
        return Samples(*(np.broadcast_to(one, (len(one), *stack.shape)).reshape(len(one), -1) for one in arrays))

    def _zone(self, lines: np.ndarray, weights: np.ndarray, pixels: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """Return a zone's mean line integrals, their variances from noise and from its pixels, its flat and place."""
        own = lines[:, :, pixels[0], pixels[1]]
        apart = np.abs(own - np.median(own, axis=2, keepdims=True)).mean(axis=(0, 1))
        rows, columns = (index[apart <= _ODD_PIXEL * np.median(apart)] for index in pixels)
        own = lines[..., rows, columns]
        noise = (1 / weights[..., rows, columns]).mean(axis=2, dtype=float) / len(rows)
        flat = self.flat[:, rows, columns].mean(axis=1, dtype=float)
        place = np.array([self._obliquity[rows, columns].mean(), rows.mean(), columns.mean()])
        return own.mean(axis=2, dtype=float), noise, own.var(axis=2, dtype=float) / len(rows), flat, place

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


def _zones(sound: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the rows and columns of about equally many `sound` pixels, in bands of columns and of rows."""
    columns, rows = np.nonzero(sound.T)
    up, across = (
        int(np.clip(len(set(index)) // _ZONE_SIDE, 1, most))
        for index, most in zip((rows, columns), _ZONES, strict=True)
    )
    for band in np.array_split(np.arange(len(rows)), across):
        for zone in np.array_split(band[np.argsort(rows[band], kind="stable")], min(up, len(band))):
            yield rows[zone], columns[zone]


def _layer_name(material: str, mm: float, mg_ml: float | None) -> str:
    return f"{mm:g} mm {material}" + (f" at {mg_ml:g} mg/mL" if mg_ml else "")
