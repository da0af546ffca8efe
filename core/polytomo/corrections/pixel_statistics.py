"""One pass over a job's rays, which gathers all that `pixels` judges by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from polytomo.corrections.row_bands import RowBand
from polytomo.corrections.spots import Peaks, confirm_spots
from polytomo.corrections.step import Corrections
from polytomo.geometry import Orbit
from polytomo.monitor import Monitor
from polytomo.noise.amplitudes import AmplitudeNoise, amplitudes
from polytomo.runtime import in_parallel
from polytomo.scan import Measurement, Scan
from polytomo.scan.measurement import view_parts

SECTORS = 6  # stretches of the orbit, in most of which a fault must show
LEAST_COLUMNS = 8  # A pixel is judged against its row, and that needs so many.
_PEAK_SIGMAS = 4.5  # Noise alone reaches this in about one ray of a million.
_PEAK_CONTRAST = 0.075  # In amplitude: 15% of the counts.
MOST_SPOTS = 1 << 23  # 64 MB of them, which every task is handed


class SectorMeans:
    """Each pixel's mean line integral in each of several stretches of the orbit."""

    def __init__(self, order: np.ndarray, sectors: int, frame: tuple[int, ...]) -> None:
        sectors = min(sectors, len(order))
        self._sector_of = np.zeros(order.max() + 1, int)
        self._sector_of[order] = np.arange(len(order)) * sectors // len(order)
        self._sums, self._counts = np.zeros((2, sectors, *frame), np.float32)

    def add(self, measured: Measurement, views: np.ndarray, first_row: int) -> None:
        rows = slice(first_row, first_row + measured.values.shape[2])
        sectors = self._sector_of[views]
        starts = np.flatnonzero(np.diff(sectors, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(views)], strict=True):
            valid = measured.valid[:, start:stop]
            self._sums[sectors[start], :, rows] += measured.values[:, start:stop].sum(axis=1)
            self._counts[sectors[start], :, rows] += stop - start if valid.all() else valid.sum(axis=1, dtype=np.int32)

    def means(self) -> np.ndarray:
        """Gives the means as (sector, bin, row, column), with NaN where a pixel had no value."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums / self._counts)

    def counts(self) -> np.ndarray:
        """Counts the views in which each pixel had a value, as (bin, row, column)."""
        return np.asarray(self._counts.sum(axis=0).astype(np.int32))


@dataclass(frozen=True)
class PixelStatistics:
    """What some views show of a band of rows. Arrays end in (bin, row of the band, column)."""

    views: int
    means: np.ndarray  # as `SectorMeans.means`
    counts: np.ndarray  # the views in which a pixel had a value
    bright: np.ndarray  # the views in which it stood out from its row as bright
    dark: np.ndarray  # and as dark
    spots: np.ndarray  # as `Pixels.spots`, in the band's kept rows
    mean_noise: np.ndarray  # the standard deviation of its mean line integral over the views


def along_orbit(scan: Scan, views: np.ndarray) -> np.ndarray:
    """Sorts views into an order in which neighbours look alike, however they are stored."""
    return np.asarray(views[np.argsort(Orbit.of(scan.geometry[views]).order)])


def pixel_statistics(
    scan: Scan,
    found: Corrections,
    views: np.ndarray,
    order: np.ndarray,
    band: RowBand,
    noise: AmplitudeNoise,
    monitor: Monitor,
) -> PixelStatistics:
    """Reads a band in `views`. They and `order`, which holds all of the job's views, run along the orbit."""
    frame, top = (scan.bins, len(band.read), scan.shape[3]), band.read.start
    sectors, (bright, dark) = SectorMeans(views, SECTORS, frame), np.zeros((2, *frame), np.int32)
    spots, blocks = [np.empty(0, np.int64)], list(band.blocks(scan, views))
    for done, (block, first_row, rows) in enumerate(blocks):
        monitor.progress(done / len(blocks), "corrections")
        measured = found.read(scan, block, first_row, rows)
        sectors.add(measured, block, first_row - top)
        parts = [(index, part) for index in range(scan.bins) for part in view_parts((2, *measured.values.shape[1:]))]
        peaks = Peaks.join(in_parallel(partial(_find_peaks, measured, block, first_row, noise), parts))
        for tally, chosen in ((bright, peaks.sigmas > 0), (dark, peaks.sigmas < 0)):
            np.add.at(tally, (peaks.bins[chosen], peaks.rows[chosen] - top, peaks.columns[chosen]), 1)
        if sum(map(len, spots)) < MOST_SPOTS:
            kept = peaks.where((peaks.rows >= band.kept.start) & (peaks.rows < band.kept.stop))
            spots.append(confirm_spots(scan, found, kept, order, noise))
    means = sectors.means()
    mean_noise = np.stack([_ray_noise(means[:, index], index, top, noise) for index in range(scan.bins)])
    mean_noise /= np.sqrt(len(views))
    return PixelStatistics(len(views), means, sectors.counts(), bright, dark, np.concatenate(spots), mean_noise)


def _ray_noise(means: np.ndarray, index: int, first_row: int, noise: AmplitudeNoise) -> np.ndarray:
    """Gives the standard deviation of each pixel's line integral in its darkest sector, as (row, column)."""
    level = np.exp(-np.fmax.reduce(means).clip(-20, 20) / 2)
    rows, columns = np.indices(level.shape, sparse=True)
    return np.asarray(2 * noise.at(index, level, first_row + rows, columns) / level, np.float32)


def _find_peaks(
    measured: Measurement, views: np.ndarray, first_row: int, noise: AmplitudeNoise, part: tuple[int, slice]
) -> Peaks:
    index, block = part
    amplitude = amplitudes(measured.values[index, block], measured.valid[index, block])
    factors = noise.factors[index, first_row : first_row + amplitude.shape[1]]
    with np.errstate(invalid="ignore"):
        screened = _beyond_flanks(amplitude) > np.float32(_PEAK_SIGMAS * noise.sigmas[index].min()) * factors
        view, row, column = np.unravel_index(np.flatnonzero(screened), amplitude.shape)
        sigmas = _standing(
            amplitude, (view, row, column), lambda level: noise.at(index, level, first_row + row, column)
        )
    return Peaks(np.full(len(view), index), views[block][view], first_row + row, column, sigmas).where(sigmas != 0)


def _standing(
    amplitude: np.ndarray, rays: tuple[np.ndarray, ...], sigma_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Measures by how many standard deviations rays lie outside the pixels two and three columns to either side.

    It is 0 for those that the object could explain: by its slope, as a ridge, or as the air at the detector's end.
    """
    view, row, column = rays
    last, steps = amplitude.shape[2] - 1, np.array([[-1], [1], [-3], [-2], [2], [3]])
    outside = (column + steps < 0) | (column + steps > last)
    value, beside = amplitude[rays], amplitude[view, row, np.where(outside, column - steps, column + steps)]
    low, high = np.fmin.reduce(beside[2:]), np.fmax.reduce(beside[2:])
    level, at_end = np.clip(value, low, high), outside[3:5].any(axis=0)
    sigma, excess = sigma_at(level), np.abs(value - level)
    least = np.maximum(_PEAK_SIGMAS * sigma, _PEAK_CONTRAST * level) * np.where(at_end, 2.5, 1)
    steep = excess > np.maximum(least, np.where(at_end, 6, 1.5) * (high - low - 2 * sigma))
    ridge = np.fmax.reduce(np.abs(value - beside[:2])) < 0.8 * excess - 2 * sigma
    air = at_end & (np.abs(value - 1) < least)
    outshines = (value > 1 + 2 * least) & (value > level + least)
    return np.where(outshines | (steep & ~ridge & ~air), (value - level) / sigma, 0)


def _beyond_flanks(amplitude: np.ndarray) -> np.ndarray:
    """Measures how far each ray lies outside the two pixels two columns away. It screens all rays, in few passes."""
    flat, beyond = amplitude.reshape(-1), np.zeros(amplitude.shape, np.float32)
    if amplitude.shape[-1] < LEAST_COLUMNS:
        return beyond
    inner = beyond.reshape(-1)[2:-2]
    np.subtract(flat[2:-2], np.fmax(flat[:-4], flat[4:], out=inner), out=inner)
    below = np.fmin(flat[:-4], flat[4:])
    np.maximum(inner, np.subtract(below, flat[2:-2], out=below), out=inner)
    beyond[..., :2] = np.abs(amplitude[..., :2] - amplitude[..., 2:4])
    beyond[..., -2:] = np.abs(amplitude[..., -2:] - amplitude[..., -4:-2])
    return beyond
