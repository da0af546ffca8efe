"""Single rays that stand out from their rows, and the gamma spots among them.

Rays are compared by their amplitude exp(−p/2), in which counting noise is the same at any depth of shadow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polytomo.noise.robust import robust_sigma
from polytomo.scan import Block, Measurement
from polytomo.scan.flat_field import FlatField
from polytomo.statistics.significance import LEAST_COLUMNS, LEAST_EFFECT, cutoff

_LEVELS = 6  # of amplitude, at which the noise is measured
_CONTRAST = 0.075  # in amplitude, which is 15% of the counts: a ray that departs by less does no harm alone
_RIDGE = 0.8  # A ray whose next neighbours lie within this share of its excess is the top of a ridge of the object.
_PATCH = np.arange(-3, 4)  # A gamma ray lights no wider a patch of pixels.


def amplitudes(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Turn line integrals into amplitudes, with NaN where they are not valid."""
    amplitude = values * np.float32(-0.5)
    with np.errstate(over="ignore"):
        np.exp(amplitude, out=amplitude)
    if not valid.all():
        amplitude[~valid] = np.nan
    return amplitude


@dataclass(frozen=True)
class AmplitudeNoise:
    """It is measured by level, since a detector may add noise of its own, or the scan may not be of counts."""

    levels: np.ndarray  # (bin, level): rising amplitudes
    sigmas: np.ndarray  # (bin, level): at a pixel of typical flux
    factors: np.ndarray  # (bin, row, column): each pixel's noise over that of a typical one

    @classmethod
    def of(cls, sample: Measurement, block: Block, flat_field: FlatField) -> "AmplitudeNoise":
        """Measure the noise in a sample. Its floor keeps rounding and a smooth curvature from passing for a fault."""
        factors = np.broadcast_to(np.float32(1), flat_field.usable.shape)
        least = np.full(len(factors), LEAST_EFFECT)
        if flat_field.open_beam is not None:
            typical = flat_field.typical_open_beam
            factors = np.sqrt(typical[:, None, None].astype(np.float32) / flat_field.open_beam)
            least = np.maximum(least, flat_field.whole / np.sqrt(4 * typical))
        amplitude = amplitudes(sample.values, sample.valid)
        with np.errstate(invalid="ignore", over="ignore"):
            level = (amplitude[..., :-2] + amplitude[..., 1:-1] + amplitude[..., 2:]) / 3
            noise = np.diff(amplitude, 2) / (np.sqrt(6) * block.per_pixel(factors)[..., 1:-1])
        levels, sigmas = np.zeros((2, len(amplitude), _LEVELS))
        for index, known in enumerate(np.isfinite(noise)):
            if known.sum() >= LEAST_COLUMNS * _LEVELS:
                groups = np.array_split(np.flatnonzero(known)[np.argsort(level[index][known])], _LEVELS)
                levels[index] = [level[index].flat[group[len(group) // 2]] for group in groups]
                sigmas[index] = [robust_sigma(noise[index].flat[group]) for group in groups]
        return cls(levels, np.maximum(sigmas, least[:, None]), factors)

    def at(self, index: int, level: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the standard deviation of these pixels' amplitudes in one bin, where they read about `level`."""
        return np.asarray(np.interp(level, self.levels[index], self.sigmas[index]) * self.factors[index, rows, columns])


class Outliers(NamedTuple):
    """Rays of one bin's block, by their place in it, and their standard scores. A bright ray's score is positive."""

    views: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    scores: np.ndarray

    def where(self, chosen: np.ndarray) -> "Outliers":
        return Outliers(*(field[chosen] for field in self))


@dataclass(frozen=True)
class Frames:
    """One bin's amplitudes (view, row, column) in consecutive views, from the detector's row `first_row` on."""

    amplitude: np.ndarray
    index: int
    first_row: int
    noise: AmplitudeNoise

    def outliers(self, least_score: float) -> Outliers:
        """Find the rays that lie outside the pixels two and three columns to either side.

        Those that the object could explain are spared: by its slope, as a ridge, or as the air at the detector's end.
        """
        view, row, column = self._screened(least_score)
        last = self.amplitude.shape[2] - 1
        steps = np.array([[-1], [1], [-2], [2], [-3], [3]])
        outside = (column + steps < 0) | (column + steps > last)
        value = self.amplitude[view, row, column]
        beside = self.amplitude[view, row, np.where(outside, column - steps, column + steps)]
        low = np.fmin.reduce(beside[2:])
        high = np.fmax.reduce(beside[2:])
        level = np.clip(value, low, high)
        sigma = self._sigma(level, row, column)
        excess = np.abs(value - level)
        at_gap = np.isnan(beside[2:4]).any(axis=0)
        at_end = outside[2:4].any(axis=0) | at_gap
        margin = 1 + 2 * at_end  # With neighbours on one side only, the object's slope counts more.
        least = margin * np.maximum(least_score * sigma, _CONTRAST * level)
        steep = excess > np.maximum(least, 2 * margin * (high - low - 2 * sigma))
        ridge = np.fmax.reduce(np.abs(value - beside[:2])) < _RIDGE * excess - 2 * sigma
        air = self._air[view]
        is_air = at_end & (np.abs(value - air) < least)
        outshines = (value > air + 2 * least) & (value > level + least)
        spared = ridge | is_air | (at_gap & (value < level))  # The gap may hide the rest of a shadow.
        return Outliers(view, row, column, (value - level) / sigma).where(outshines | (steep & ~spared))

    def spots(self, bright: Outliers) -> tuple[np.ndarray, ...]:
        """Return the view, row and column of each lit ray about those bright rays that the next views do not show.

        A gap between two dense parts is bright too, but it runs on through the rows or views, and never outshines air.
        Dark rays are never taken for spots, since a thin wire looks so.
        """
        views, height, width = self.amplitude.shape
        rows = bright.rows[:, None, None] + _PATCH[:, None]
        columns = bright.columns[:, None, None] + _PATCH
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)

        def patches(step: int) -> np.ndarray:
            mirrored = views - 1 - np.abs(views - 1 - np.abs(bright.views + step))
            values = self.amplitude[mirrored[:, None, None], rows.clip(0, height - 1), columns.clip(0, width - 1)]
            return np.where(inside & np.isfinite(values), values, 0)

        own = patches(0)
        middle = len(_PATCH) // 2
        beside = [patches(step)[:, middle - 1 : middle + 2].max(axis=(1, 2)) for step in (-1, 1)]
        rim = np.maximum(own[:, [0, -1]].max(axis=(1, 2)), own[:, :, [0, -1]].max(axis=(1, 2)))
        level = np.maximum(np.minimum(*beside), np.minimum(np.maximum.reduce([*beside, rim]), self._air[bright.views]))
        sigma = self._sigma(level, bright.rows, bright.columns)
        lit = own > (level + cutoff() * sigma)[:, None, None]
        is_spot = lit[:, middle, middle] & (own[:, middle, middle] > (1 + _CONTRAST) * level)
        spot, row, column = np.nonzero(lit & is_spot[:, None, None])
        return bright.views[spot], bright.rows[spot] + _PATCH[row], bright.columns[spot] + _PATCH[column]

    @property
    def _air(self) -> np.ndarray:
        """Each view's amplitude in air. It is 1, unless the beam is stronger than the flat's."""
        ends = np.nan_to_num(self.amplitude[:, self.amplitude.shape[1] // 2])
        ends = np.stack([ends[:, :LEAST_COLUMNS], ends[:, -LEAST_COLUMNS:]])
        return np.asarray(np.median(ends, axis=2).max(axis=0).clip(min=1))

    def _sigma(self, level: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.noise.at(self.index, level, self.first_row + rows, columns)

    def _screened(self, least_score: float) -> tuple[np.ndarray, ...]:
        """Return the rays that lie far outside the two pixels two columns away. It takes few passes over all rays."""
        amplitude = self.amplitude
        beyond = np.zeros(amplitude.shape, np.float32)
        if amplitude.shape[2] >= LEAST_COLUMNS:
            flat = amplitude.reshape(-1)
            inner = beyond.reshape(-1)[2:-2]
            np.subtract(flat[2:-2], np.fmax(flat[:-4], flat[4:], out=inner), out=inner)
            below = np.fmin(flat[:-4], flat[4:])
            np.maximum(inner, np.subtract(below, flat[2:-2], out=below), out=inner)
            beyond[..., :2] = np.abs(amplitude[..., :2] - amplitude[..., 2:4])
            beyond[..., -2:] = np.abs(amplitude[..., -2:] - amplitude[..., -4:-2])
        factors = self.noise.factors[self.index, self.first_row : self.first_row + amplitude.shape[1]]
        screened = beyond > np.float32(least_score * self.noise.sigmas[self.index].min()) * factors
        return np.unravel_index(np.flatnonzero(screened), amplitude.shape)
