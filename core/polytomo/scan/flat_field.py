"""Flat-field correction: the dark, threshold counters, the flat and the logarithm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polytomo.scan.arrays import StoredArray
from polytomo.scan.attributes import Attributes
from polytomo.scan.frames import mean_flat_and_dark
from polytomo.scan.measurement import Block, Measurement, PhotonCounts
from polytomo.scan.zero_counts import faulty_zeros

_HALF_COUNT = 0.5  # Added to whole counts, it removes the bias of their logarithm to second order.
_MANY = 50  # Times the floor: 25 photons, at which an honest zero has a chance of 1e-11.
_LARGEST_FLAT = 1e30  # Above it, sums overflow float32.
_LEAST_WHOLE_FLAT = 2  # Whole numbers under a smaller flat are a scaled signal, not photons.
_FLOOR_SHARE = 0.005  # Of the flat: the highest floor of a scaled signal, which is half a photon in 100.
_LEAST_NOISY_FLOOR_SHARE, _LEAST_FLOOR_SHARE = 1e-3, 1e-9  # Of the flat: they bound the deepest line integral.
_NEGATIVE_RAYS = 20  # More of them in the sample show electronic noise, and are enough to measure it.
_LEVEL_PIXELS = 10_000  # Enough for the flat's median.


@dataclass(frozen=True)
class FlatField:
    """What a scan's values are measured against. The arrays are (bin, row, column), after threshold subtraction.

    In the logarithm, whole counts get half a count added. Other values at or under zero are read as `floor`, and
    under electronic noise (`noisy_floor`) tiny positive values are raised to it as well.
    """

    attributes: Attributes
    usable: np.ndarray
    open_beam: np.ndarray | None = None  # At the median view's exposure. None unless the signal is counts.
    dark: np.ndarray | None = None
    exposures: np.ndarray | None = None  # (view,): each view's over the median, if `flat_scale` varies.
    left_out: tuple[tuple[str, tuple[int, ...]], ...] = ()  # The outlying frames of "flat" and of "dark".
    whole: bool = False
    floor: float = 1e-4
    noisy_floor: bool = False

    @classmethod
    def load(cls, attributes: Attributes, arrays: dict[str, StoredArray]) -> "FlatField":
        bins, _, rows, columns = arrays["projections"].shape
        usable = np.ones((bins, rows, columns), bool)
        if "mask" in arrays:
            usable &= ~arrays["mask"].read(dtype=bool)
        if attributes.signal != "counts":
            return cls(attributes, usable)
        flats, darks = mean_flat_and_dark(arrays["flat"], arrays.get("dark"), usable)
        dark = None if darks is None else darks.mean
        left_out = tuple(
            (name, part.left_out) for name, part in (("flat", flats), ("dark", darks)) if part and part.left_out
        )
        with np.errstate(invalid="ignore", over="ignore"):
            open_beam = flats.mean - (0 if dark is None else dark)
            if attributes.counters == "thresholds":
                usable &= open_beam > 0
                usable[:-1] &= usable[1:].copy()
                subtract_counters(open_beam)
                dark = None if dark is None else subtract_counters(dark)
            open_beam *= np.float32(attributes.median_flat_scale)
        usable &= (open_beam > 0) & (open_beam < _LARGEST_FLAT)
        dark = None if dark is None or not dark.any() else np.where(usable, dark, np.float32(0))
        scales = np.asarray(attributes.flat_scale)
        exposures = (scales / attributes.median_flat_scale).astype(np.float32) if np.ptp(scales) else None
        return cls(attributes, usable, np.where(usable, open_beam, np.float32(1)), dark, exposures, left_out)

    @cached_property
    def typical_open_beam(self) -> np.ndarray:
        """Each bin's median open-beam count over its usable pixels, as (bin,)."""
        assert self.open_beam is not None
        return np.array([np.median(flat[usable]) for flat, usable in zip(self.open_beam, self.usable, strict=True)])

    def with_floor_from(self, stored: np.ndarray, block: Block) -> "FlatField":
        """Decides `whole` and the floor once, from a fixed sample, so that a ray reads the same in any read."""
        if self.attributes.signal == "line_integrals":
            return self
        level = 1.0
        if self.open_beam is not None and self.usable.any():
            level = float(np.median(self.open_beam[self.usable][:: 1 + self.usable.size // _LEVEL_PIXELS]))
            finite = stored[np.isfinite(stored)]
            if level > _LEAST_WHOLE_FLAT and self.attributes.frames == 1 and (finite == np.rint(finite)).all():
                return replace(self, whole=True, floor=_HALF_COUNT)
        with np.errstate(invalid="ignore", over="ignore"):
            net = self._net(stored.copy(), block)
        net = net[block.per_pixel(self.usable) & np.isfinite(net)]
        floor = min(_HALF_COUNT, _FLOOR_SHARE * level)
        if (net < 0).sum() > _NEGATIVE_RAYS:
            noise = -float(np.median(net[net < 0]))
            return replace(self, floor=min(max(floor, _LEAST_NOISY_FLOOR_SHARE * level), noise), noisy_floor=True)
        half_the_least = float(net[net > 0].min(initial=np.inf)) / 2
        return replace(self, floor=max(min(floor, half_the_least), _LEAST_FLOOR_SHARE * level))

    def counts(self, stored: np.ndarray, block: Block, ceiling: float | None = None) -> PhotonCounts:
        """Converts stored counts in place. A transmission is taken as counts under a flat of 1."""
        valid = self._usable_rays(stored, block, ceiling)
        net = self._net(stored, block)
        flat = np.ones((1, 1, 1, 1), np.float32) if self.open_beam is None else block.per_pixel(self.open_beam)
        if self.exposures is not None:
            flat = flat * block.per_view(self.exposures)
        if not (net.min() > 0 and net.max() < np.inf):
            finite = np.isfinite(net)
            valid &= finite
            self._leave_out_faulty_zeros(net, valid, np.broadcast_to(flat, net.shape))
            np.copyto(net, np.float32(0), where=~finite)
        return PhotonCounts(net, flat, valid, self.whole)

    def logarithm(self, counted: PhotonCounts, keep_counts: bool = False) -> Measurement:
        """Turns the counts into line integrals in place, after copying them if they are to be kept."""
        values, kept = counted.counts, counted.counts.copy() if keep_counts else None
        if self.noisy_floor:
            np.maximum(values, np.float32(self.floor), out=values)
        elif not values.min() > 0:
            np.copyto(values, np.float32(0 if self.whole else self.floor), where=values <= 0)
        if self.whole:
            values += np.float32(_HALF_COUNT)
        np.log(np.divide(counted.flat, values, out=values), out=values)
        return Measurement(values, counted.valid, None if self.open_beam is None else counted.flat, kept, self.whole)

    def line_integrals(self, stored: np.ndarray, block: Block, ceiling: float | None = None) -> Measurement:
        """Wraps values that were stored as line integrals."""
        return Measurement(stored, self._usable_rays(stored, block, ceiling), None)

    def _usable_rays(self, stored: np.ndarray, block: Block, ceiling: float | None) -> np.ndarray:
        """Marks the rays of usable pixels, and makes saturated values NaN."""
        if ceiling is not None and not stored.max() < ceiling:
            stored[stored >= ceiling] = np.nan
        return np.broadcast_to(block.per_pixel(self.usable), stored.shape).copy()

    def _net(self, stored: np.ndarray, block: Block) -> np.ndarray:
        if self.attributes.counters == "thresholds":
            subtract_counters(stored)
        if self.dark is not None:
            stored -= block.per_pixel(self.dark)
        return stored

    def _leave_out_faulty_zeros(self, net: np.ndarray, valid: np.ndarray, flat: np.ndarray) -> None:
        zero = (net <= 0) & valid
        if zero.any():
            faulty = faulty_zeros(net, zero, valid, flat, _MANY * self.floor)
            valid &= ~faulty
            if self.attributes.counters == "thresholds":  # Either counter may be at fault, and each feeds two bins.
                valid[:-1] &= ~faulty[1:]
                valid[1:] &= ~faulty[:-1]


def subtract_counters(counts: np.ndarray) -> np.ndarray:
    """Turns threshold counters into bins, in place."""
    for index in range(len(counts) - 1):
        counts[index] -= counts[index + 1]
    return counts
