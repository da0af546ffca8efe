"""Gamma spots: a few bright pixels in one view. Dark ones are never taken for spots, since a thin wire looks so."""

from typing import NamedTuple

import numpy as np

from polytomo.corrections.step import Corrections
from polytomo.noise.amplitudes import AmplitudeNoise, amplitudes
from polytomo.scan import Scan

_SIGMAS = 5.5  # Noise alone reaches this in about one ray of a hundred million.
_FRINGE_SIGMAS = 2.5  # Pixels about a spot are left out with it from here on.
_CONTRAST = 1.12  # In amplitude: a quarter more counts.
_PATCH_RADIUS = 3  # in pixels: a gamma ray lights no wider a patch
_VIEWS_AT_ONCE = 4


class Peaks(NamedTuple):
    """Rays that stand out from their rows, by so many standard deviations: bright if positive."""

    bins: np.ndarray
    views: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    sigmas: np.ndarray

    @classmethod
    def join(cls, parts: list["Peaks"]) -> "Peaks":
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "Peaks":
        return Peaks(*(field[chosen] for field in self))


def confirm_spots(scan: Scan, found: Corrections, peaks: Peaks, order: np.ndarray, noise: AmplitudeNoise) -> np.ndarray:
    """Gives the rays of those bright peaks that the views before and after do not show, as `Pixels.spots`."""
    bright = peaks.where(peaks.sigmas > _SIGMAS)
    views = np.unique(bright.views)
    spots = [np.empty(0, np.int64)]
    step = max(_VIEWS_AT_ONCE, (1 << 20) // scan.flat_field.usable.size)
    for start in range(0, len(views) if len(order) > 2 else 0, step):
        some = bright.where(np.isin(bright.views, views[start : start + step]))
        spots.append(_spot_rays(scan, some, _patches(scan, found, some, order), noise))
    return np.concatenate(spots)


def _around(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    steps = np.arange(-_PATCH_RADIUS, _PATCH_RADIUS + 1)
    return peaks.rows[:, None, None] + steps[:, None], peaks.columns[:, None, None] + steps


def _patches(scan: Scan, found: Corrections, peaks: Peaks, order: np.ndarray) -> np.ndarray:
    """Reads the amplitudes about each peak as (view before | own | after, peak, row, column); 0 where none."""
    position = np.zeros(order.max() + 1, int)
    position[order] = np.arange(len(order))
    beside = np.abs(position[peaks.views] + np.arange(-1, 2)[:, None])
    views, which = np.unique(order[np.minimum(beside, 2 * (len(order) - 1) - beside)], return_inverse=True)
    rows, columns = _around(peaks)
    low, high = max(0, rows.min()), min(scan.shape[2], rows.max() + 1)
    measured = found.read(scan, views, low, high - low)
    ray = (
        peaks.bins[:, None, None],
        which.reshape(3, -1, 1, 1),
        rows.clip(low, high - 1) - low,
        columns.clip(0, scan.shape[3] - 1),
    )
    inside = (rows >= low) & (rows < high) & (columns >= 0) & (columns < scan.shape[3])
    return np.nan_to_num(amplitudes(measured.values[ray], measured.valid[ray] & inside), posinf=1e30)


def _spot_rays(scan: Scan, peaks: Peaks, patches: np.ndarray, noise: AmplitudeNoise) -> np.ndarray:
    """Lists the rays of the peaks that are spots.

    A gap between two dense parts is bright too, but runs on through the rows or views, and never outshines air.
    """
    own = patches[1]
    before, after = patches[::2, :, _PATCH_RADIUS - 1 : _PATCH_RADIUS + 2].max(axis=(2, 3))
    rim = np.maximum(own[:, [0, -1]].max(axis=(1, 2)), own[:, :, [0, -1]].max(axis=(1, 2)))
    level = np.maximum(np.minimum(before, after), np.minimum(np.maximum.reduce([before, after, rim]), 1))
    sigma = np.empty(len(level))
    for index in np.unique(peaks.bins):
        mine = peaks.bins == index
        sigma[mine] = noise.at(index, level[mine], peaks.rows[mine], peaks.columns[mine])
    centre = own[:, _PATCH_RADIUS, _PATCH_RADIUS]
    is_spot = (centre > level + _FRINGE_SIGMAS * sigma) & (centre > _CONTRAST * (level - 2 * sigma))
    lit = is_spot[:, None, None] & (own > (level + _FRINGE_SIGMAS * sigma)[:, None, None])
    peak, row, column = np.nonzero(lit)
    ray = (
        peaks.views[peak],
        peaks.bins[peak],
        peaks.rows[peak] + row - _PATCH_RADIUS,
        peaks.columns[peak] + column - _PATCH_RADIUS,
    )
    return np.ravel_multi_index(ray, (scan.shape[1], scan.bins, *scan.shape[2:])).astype(np.int64)
