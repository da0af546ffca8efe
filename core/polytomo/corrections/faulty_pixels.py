"""Telling dead, hot and flickering pixels from the object.

A fault stays on its pixel while the object turns. So does whatever is centred on the axis, such as a wire or a tube's
wall; but that lies on the axis or has a mirror image beyond it, and is spared.
"""

from dataclasses import dataclass

import numpy as np

from polytomo.corrections import symmetry
from polytomo.corrections.pixel_statistics import LEAST_COLUMNS, PixelStatistics
from polytomo.geometry import Geometry, Orbit

_LEAST_VIEWS = 12  # Two per sector. In fewer, the object does not move off a pixel.
_STEADY_CONTRAST = 0.12  # Smaller errors of gain are for `rings` to correct.
_STEADY_SIGMAS = 6.0  # Noise alone does not reach this in a billion pixels.
_MOST_SECTORS = 0.6  # An edge of the object may hide a fault in the other sectors.
_MARGIN = 4  # Columns to each side that a pixel is judged against: one more than the widest run of faults.
_BRIGHTER_THAN_AIR = -0.25  # as a line integral: 28% more counts than the flat, which no object gives
_LEAST_IN_OTHER_BINS = 1 / 16  # No material attenuates so much less in every other bin.
_DEEPEST_HOLLOW = 1 / 3  # Of the shadow about it: a channel of one or two pixels takes away less.
_DEAD_DEPTH = 3.5  # as a line integral: under 3% of the beam
_DEAD_JUMP = 2.5  # The edge of a real object does not darken a ray twelvefold within one pixel in every view.
_LEAST_EVENTS, _LEAST_EVENT_SHARE = 6, 0.02  # Gamma spots hit no pixel so often.
_TRACE_ROWS, _TRACE_COLUMNS = 2, 16  # how far about a pixel a wire's trace is sought


def find_faulty_pixels(seen: PixelStatistics, geometry: Geometry, usable: np.ndarray) -> np.ndarray:
    """Marks the faulty ones among the usable pixels, as (bin, row, column)."""
    faulty = usable & (seen.counts == 0)
    if geometry.views >= _LEAST_VIEWS and usable.shape[2] >= LEAST_COLUMNS:
        faulty |= usable & _judge(seen, _Axis.of(geometry), usable, geometry.views)
    return faulty


@dataclass(frozen=True)
class _Axis:
    """Where a real thing can stay on one column: within `radius` pixels of the axis, more so on a short arc."""

    distances: np.ndarray
    radius: float
    helical: bool

    @classmethod
    def of(cls, geometry: Geometry) -> "_Axis":
        orbit = Orbit.of(geometry)
        arc = max(orbit.arc, 0.02)
        radius = 1.5 if arc > 0.9 * 2 * np.pi else 1.5 + 3 / (1 - np.cos(arc / 2))
        return cls(symmetry.from_axis(geometry), radius, orbit.helical)

    def explains(self, strength: np.ndarray, in_other_bins: np.ndarray) -> np.ndarray:
        """Marks where an object could be the cause of `strength` (row, column), which is not negative.

        An object shows in the next rows too. Only a bead on the axis may not, and other bins must confirm it.
        """
        centred = (np.abs(self.distances) <= self.radius) | (
            symmetry.at_mirror(strength, self.distances) > strength / 4
        )
        if len(strength) < 2:
            return centred
        padded = np.pad(strength, ((1, 1), (0, 0)), mode="reflect")
        lone = np.maximum(padded[:-2], padded[2:]) < strength / 8
        bead = (np.abs(self.distances) <= 1) & in_other_bins & (not self.helical)
        return np.asarray(centred & (bead | ~lone))

    def may_be_wall(self, mean: np.ndarray) -> np.ndarray:
        """Marks a tube's wall whose mirror image the detector misses, by the tail that it has towards the axis."""
        unmirrored = (symmetry.mirrors(self.distances) < 0).all(axis=0)
        padded, outward = np.pad(mean, ((0, 0), (1, 1)), mode="edge"), self.distances * np.diff(self.distances[:2]) > 0
        inner, outer = np.where(outward, [padded[:, :-2], padded[:, 2:]], [padded[:, 2:], padded[:, :-2]])
        return np.asarray(unmirrored & (inner - outer > (mean - inner) / 6))


def _judge(seen: PixelStatistics, axis: _Axis, usable: np.ndarray, views: int) -> np.ndarray:
    faulty = np.zeros(usable.shape, bool)
    lost = np.where(usable, views - seen.counts, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        reliefs = np.abs(_relief(_continued(seen.means.mean(axis=0))))
    for index in range(len(faulty)):
        means = seen.means[:, index]
        with np.errstate(invalid="ignore", over="ignore"):
            dead = _dead_stretches(means, axis)
            others = np.delete(reliefs, index, axis=0).max(axis=0, initial=0)
            confirmed = others > _LEAST_IN_OTHER_BINS * reliefs[index]
            suspect, spared = _steady(np.where(dead, np.nan, means), seen.mean_noise[index], confirmed, axis)
        faulty[index] = dead | suspect & ~(spared & (confirmed | (len(faulty) == 1)))
        beside = np.pad(lost[index], ((0, 0), (2, 2)), mode="edge")
        faulty[index] |= lost[index] - np.maximum(beside[:, :-4], beside[:, 4:]) > views / 2
        bright, dark = (np.where(faulty[index], 0, n) for n in (seen.bright[index], seen.dark[index] + lost[index]))
        walls = axis.may_be_wall(means.mean(axis=0)) & (seen.dark[index] > views / 2)
        erratic = _erratic(bright, views, confirmed, axis) | (
            _erratic(dark, views, confirmed, axis) & ~widened(walls, 1)
        )
        faulty[index] |= erratic & ~widened(faulty[index] & (seen.bright[index] + seen.dark[index] > views / 2), 3)
    return faulty


def widened(chosen: np.ndarray, columns: int) -> np.ndarray:
    """Widens the chosen places of (row, column) by so many columns to each side."""
    wider = chosen.copy()
    for step in range(1, columns + 1):
        wider[:, step:] |= chosen[:, :-step]
        wider[:, :-step] |= chosen[:, step:]
    return wider


def _steady(
    means: np.ndarray, sigma: np.ndarray, in_other_bins: np.ndarray, axis: _Axis
) -> tuple[np.ndarray, np.ndarray]:
    """Marks runs of up to three pixels that stand out all along the orbit, and those that an object could explain."""
    least = np.maximum(_STEADY_CONTRAST, _STEADY_SIGMAS * sigma)
    padded = _continued(means)
    relief = _relief(padded)
    rows, columns = np.nonzero((np.abs(relief) > least).mean(axis=0) > _MOST_SECTORS)
    windows = padded[:, rows[:, None], columns[:, None] + np.arange(2 * _MARGIN + 1)]
    suspect = np.zeros(means.shape[1:], bool)
    suspect[rows, columns] = _stands_out(windows, sigma[rows, columns], least[rows, columns])
    suspect[:, [0, 1, -2, -1]] &= ~(np.abs(means[..., [0, 1, -2, -1]]) < _STEADY_CONTRAST).all(axis=0)  # Air.
    if not suspect.any():
        return suspect, suspect
    mean = relief.mean(axis=0)
    dense, hollow = (axis.explains((sign * mean).clip(0), in_other_bins) for sign in (1, -1))
    dense = dense & ~_black_dot(means) | axis.may_be_wall(means.mean(axis=0))
    hollow &= -mean < _DEEPEST_HOLLOW * (means.mean(axis=0) - mean)
    return suspect, np.where(mean > 0, dense, hollow) & ~(np.fmax.reduce(means) < _BRIGHTER_THAN_AIR)


def _relief(padded: np.ndarray) -> np.ndarray:
    """Measures how far each pixel of `_continued` rows lies outside its flanks, one or three columns away."""
    own = padded[..., _MARGIN:-_MARGIN]
    near, far = (np.nan_to_num(own - np.clip(own, *_flanks(padded, step, step))) for step in (1, 3))
    return np.where(np.abs(near) > np.abs(far), near, far)


def _black_dot(means: np.ndarray) -> np.ndarray:
    """Marks pixels that are black in every view beside rows that are not. No bead within one pixel is so dense."""
    least = np.fmin.reduce(means)
    padded = np.pad(least, ((1, 1), (0, 0)), mode="reflect")
    return np.asarray((least > _DEAD_DEPTH) & (least - np.maximum(padded[:-2], padded[2:]) > _DEAD_JUMP))


def _continued(means: np.ndarray) -> np.ndarray:
    """Gives rows a margin at each end that continues their trend, whatever one faulty pixel there reads."""

    def margin(end: np.ndarray) -> np.ndarray:
        level, slope = np.sort(end[..., :5])[..., 2:3], np.sort(np.diff(end[..., :6]))[..., 2:3]
        return np.asarray(level - slope * np.arange(_MARGIN + 2, 2, -1, dtype=np.float32))

    return np.concatenate([margin(means), means, margin(means[..., ::-1])[..., ::-1]], axis=-1)


def _flanks(padded: np.ndarray, before: int, after: int) -> tuple[np.ndarray, np.ndarray]:
    """Gives the lower and the higher of each pixel's two neighbours at these distances."""
    left, right = (padded[..., _MARGIN + step : padded.shape[-1] - _MARGIN + step] for step in (-before, after))
    return np.minimum(left, right), np.maximum(left, right)


def _stands_out(windows: np.ndarray, sigma: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Tells whether the middle of each window (sector, suspect, column) is far off two flanks that agree.

    It must be far off the window's median too, which spares a sound pixel between two faulty ones, and a smooth ridge.
    """
    steps = np.sort(np.nan_to_num(np.diff(windows)))
    windows = windows - steps[..., _MARGIN - 1 : _MARGIN + 1].mean(axis=2, keepdims=True) * np.arange(windows.shape[2])
    own, margin = windows[..., _MARGIN], np.zeros(windows.shape[:2])
    for before, after in ((1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1)):
        low, high = (flank[..., 0] for flank in _flanks(windows, before, after))
        uneven = 2 * np.fmax(high - low - 5 * sigma, 0)
        margin = np.fmax(margin, np.abs(own - np.clip(own, low, high)) - uneven)
    ordered, middle = np.sort(windows), np.isfinite(windows).sum(axis=2, keepdims=True) // 2
    below, median, above = (np.take_along_axis(ordered, (middle + step).clip(0), 2)[..., 0] for step in (-1, 0, 1))
    apart = np.abs(own - median)
    return np.asarray(((margin > least) & (apart > margin / 2) & (apart > above - below)).mean(axis=0) > _MOST_SECTORS)


def _dead_stretches(means: np.ndarray, axis: _Axis) -> np.ndarray:
    """Marks runs that are black in every view and end in a jump. Metal that does so is centred on the axis."""
    least, most = np.fmin.reduce(means), np.fmax.reduce(means)
    faulty = np.zeros(least.shape, bool)
    if not (least > _DEAD_DEPTH).any():
        return faulty
    edges = np.argwhere(np.diff(~(least <= _DEAD_DEPTH), prepend=False, append=False, axis=1))
    for (row, start), (_, stop) in zip(edges[::2], edges[1::2], strict=True):
        outside = [column for column in (start - 1, stop) if 0 <= column < least.shape[1]]
        other_rows = [other for other in (row - 1, row + 1) if 0 <= other < len(least)]
        beside = most[row, outside] if outside else np.fmin.reduce(most[other_rows], axis=1)
        centred = len(outside) == 2 and abs(axis.distances[[start, stop - 1]].sum()) <= 2 * axis.radius
        jumps = np.fmin.reduce(least[row, start:stop]) - beside > _DEAD_JUMP
        faulty[row, start:stop] = len(jumps) > 0 and jumps.all() and not centred
    return faulty


def _erratic(events: np.ndarray, views: int, in_other_bins: np.ndarray, axis: _Axis) -> np.ndarray:
    """Marks pixels that stand out in some views. A wire lingers on one too, but leaves a trace on its way there."""
    least = max(_LEAST_EVENTS, _LEAST_EVENT_SHARE * views)
    faulty = np.zeros(events.shape, bool)
    if events.max() < least:
        return faulty
    events = np.maximum(events - np.median(events, axis=1, keepdims=True), 0)
    rows, columns = np.nonzero((events >= least) & ~axis.explains(events, in_other_bins))
    padded = np.pad(events, ((_TRACE_ROWS,) * 2, (_TRACE_COLUMNS,) * 2))
    steps = np.flatnonzero(np.abs(np.arange(2 * _TRACE_COLUMNS + 1) - _TRACE_COLUMNS) > 1)
    own, trace, rivals = events[rows, columns], np.zeros(len(rows)), np.zeros(len(rows))
    for row_step in range(2 * _TRACE_ROWS + 1):
        near = padded[rows[:, None] + row_step, columns[:, None] + steps]
        strong = near >= np.maximum(own / 4, least)[:, None]
        trace += np.where(strong, 0, near).sum(axis=1)
        rivals = np.maximum(rivals, strong.sum(axis=1))
    for row_step in (_TRACE_ROWS - 1, _TRACE_ROWS + 1):  # A slit between two bones fades out through the next rows.
        above = padded[rows + row_step, columns + _TRACE_COLUMNS]
        trace += np.where(above < least, above, 0)
    faulty[rows, columns] = (trace < own / 4) & (rivals <= 2)
    return faulty
