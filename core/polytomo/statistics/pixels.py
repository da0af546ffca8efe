"""Each pixel's steady error: how far it lies from its row all along the orbit, while the object turns.

Whatever is centred on the axis stays on its pixels too. Telling that from a fault needs the axis, and is left to the
corrections.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polytomo.imaging.means import finite_median, ratio, weighted_mean
from polytomo.noise.robust import MAD_TO_SIGMA
from polytomo.statistics.outliers import AmplitudeNoise
from polytomo.statistics.significance import LEAST_COLUMNS, LEAST_EFFECT, cutoff

SECTORS = 6  # stretches of the orbit, in two thirds of which an error must show
GROSS_ERROR = 0.12  # A pixel with a larger error is masked, and one with a smaller error is corrected.
BAND_PIXELS = 1 << 16  # that are judged at once
_JUMP = 0.7  # of an error: the row reaches it in one step on each side. At a corner it takes three.
_FLANK = np.arange(1, 6)  # The median of so many columns to one side is sound beside a run of three faults.


@dataclass(frozen=True, eq=False)
class PixelStatistics:
    """What the surveyed views show of the detector's `rows`. Arrays end in (bin, row, column)."""

    views: int
    rows: slice
    sums: np.ndarray  # (sector, …): of the line integrals, in a multiple of `SECTORS` stretches of the orbit
    counts: np.ndarray  # (sector, …): of the rays in those sums
    bright: np.ndarray  # the views in which a pixel stood out from its row as bright
    dark: np.ndarray  # those in which it stood out as dark
    lost: np.ndarray  # those in which it had no value
    noise: AmplitudeNoise

    @property
    def can_judge(self) -> bool:
        """Whether the rows are long enough, and the views many enough for the object to move off a pixel."""
        return self.views >= 2 * SECTORS and self.sums.shape[3] >= LEAST_COLUMNS

    def means(self, index: int, rows: slice = slice(None), sectors: int = SECTORS) -> np.ndarray:
        """Return one bin's mean line integrals as (sector, row, column), with NaN where a pixel had no value."""
        sums = self.sums[:, index, rows]
        shape = sectors, -1, *sums.shape[1:]
        counts = self.counts[:, index, rows].reshape(shape).sum(axis=1, dtype=np.float32)
        return ratio(sums.reshape(shape).sum(axis=1), counts)

    @cached_property
    def profiles(self) -> np.ndarray:
        """Each pixel's mean line integral over all views."""
        return ratio(self.sums.sum(axis=0), self.counts.sum(axis=0, dtype=np.float32))

    def bands(self) -> list[slice]:
        """Split the rows into bands of bounded size."""
        _, _, rows, columns = self.sums.shape
        height = max(1, BAND_PIXELS // columns)
        return [slice(start, min(start + height, rows)) for start in range(0, rows, height)]

    @property
    def errors(self) -> np.ndarray:
        """What each pixel adds to its line integrals, or zero where chance or the turning object could explain it."""
        return self._judged[0]

    @property
    def departures(self) -> np.ndarray:
        """How far each pixel lies beyond its flanks on average, whatever the cause."""
        return self._judged[1]

    @cached_property
    def _judged(self) -> np.ndarray:
        judged = np.zeros((2, *self.lost.shape), np.float32)
        for index in range(len(self.lost) if self.can_judge else 0):
            for band in self.bands():
                means = self.means(index, band)
                with np.errstate(invalid="ignore", over="ignore"):
                    judged[:, index, band] = steady_errors(means, self._sigma(means, index, band), self.lost.size)
        return judged

    def on_detector(self, values: np.ndarray) -> np.ndarray:
        """Return (bin, row, column) for all of the detector's rows, with zeros in those that were not surveyed."""
        whole = np.zeros(self.noise.factors.shape, values.dtype)
        whole[:, self.rows] = values
        return whole

    def _sigma(self, means: np.ndarray, index: int, band: slice) -> np.ndarray:
        """Return the noise of each pixel's mean over all views, as it would be in its darkest sector."""
        level = np.exp(-np.fmax.reduce(means).clip(-20, 20) / 2)
        rows, columns = np.indices(level.shape, sparse=True)
        amplitude = self.noise.at(index, level, self.rows.start + band.start + rows, columns)
        return np.asarray(2 * amplitude / level / np.sqrt(self.views))


def steady_errors(means: np.ndarray, sigma: np.ndarray, trials: int) -> np.ndarray:
    """Return (error | departure, row, column), for means (sector, row, column) with noise `sigma` over all sectors.

    A flank is the median of the next columns to one side, less the row's slope. So an edge is no error, and neither a
    run of faults nor a masked stretch makes its neighbours seem faulty. An error lies beyond both flanks in most
    sectors, and the row jumps to it, as it does not at a corner of the object's shadow.
    """
    sectors, _, columns = means.shape
    middle = len(_FLANK)
    least = np.maximum(cutoff(trials) * sigma, LEAST_EFFECT)
    padded = np.pad(means, ((0, 0), (0, 0), (middle, middle)), constant_values=np.nan)
    profile = weighted_mean(padded, 1.0, axis=0)
    own, left, right = (profile[:, middle + step :][:, :columns] for step in (0, -3, 3))
    rows, places = np.nonzero(~(np.abs(own - (left + right) / 2) < least / 2) & np.isfinite(own))

    steps = np.r_[-_FLANK[::-1], 0, _FLANK]
    windows = padded[:, rows[:, None], places[:, None] + middle + steps]
    windows = windows - np.nan_to_num(finite_median(np.diff(windows)))[..., None] * steps.astype(np.float32)
    flanks = finite_median(windows[..., :middle]), finite_median(windows[..., middle + 1 :])
    low = np.fmin(*flanks)
    high = np.fmax(*flanks)
    apart = np.nan_to_num(windows[..., middle] - np.clip(windows[..., middle], low, high))
    uneven = np.fmax(high - low, finite_median(np.abs(windows - (low + high)[..., None] / 2)))
    ordered = np.sort(apart * (np.abs(apart) > 2 * (uneven - sigma[rows, places] * np.sqrt(sectors))), axis=0)
    steady = ordered[sectors // 3].clip(min=0) + ordered[-1 - sectors // 3].clip(max=0)

    around = weighted_mean(windows - (low + high)[..., None] / 2, 1.0, axis=0)
    jumps = np.sign(steady)[:, None] * np.diff(around)
    rise = np.nan_to_num(jumps[:, middle - 3 : middle], nan=np.inf).max(axis=1, initial=0)
    fall = np.nan_to_num(-jumps[:, middle : middle + 3], nan=np.inf).max(axis=1, initial=0)
    texture = cutoff() * finite_median(np.abs(around))
    scatter = MAD_TO_SIGMA * np.median(np.abs(apart - np.median(apart, axis=0)), axis=0)
    chance = np.minimum(cutoff(trials) * scatter / np.sqrt(sectors), GROSS_ERROR)
    chance[np.minimum(places, columns - 1 - places) < 2] = GROSS_ERROR  # A row's end has one flank only.
    clear = np.abs(steady) > np.maximum.reduce([least[rows, places], chance, texture])
    clear &= np.minimum(rise, fall) > _JUMP * np.abs(steady)
    judged = np.zeros((2, *sigma.shape), np.float32)
    judged[:, rows, places] = steady * clear, apart.mean(axis=0)
    return judged
