"""`pixels`: dead, hot and flickering pixels, and gamma spots. Their rays are left out, never filled in."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field

from polytomo.corrections.beam import LISTED
from polytomo.corrections.centred import Centred
from polytomo.corrections.fitting import Fitting
from polytomo.corrections.flux import BRIGHTER_THAN_AIR
from polytomo.corrections.step import Step
from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.scan import Block, Scan
from polytomo.statistics.binning import Cells
from polytomo.statistics.pixels import GROSS_ERROR, SECTORS, PixelStatistics

_MANY_FAULTS = 0.05  # of the pixels. A sound detector has well under 1%.
_BLACK = 3.0  # as a line integral, 5% of the beam. No edge of an object is so deep within one pixel in every view.
_LEAST_EVENTS = 0.02  # of the views. Gamma spots hit no pixel so often.
_TRACE_ROWS = 2  # how far about a pixel a wire's trace is sought
_TRACE_COLUMNS = 16


class PixelsSettings(Strict):
    saturation: float | None = Field(None, gt=0, description="The stored count at which a pixel saturates")


@dataclass(frozen=True, eq=False, kw_only=True)
class Pixels(Step):
    name = option = "pixels"
    evidence = "survey"
    Settings = PixelsSettings

    frame: list[int]  # the detector's (bin, row, column)
    faulty: np.ndarray | None = None  # (bin, row, column): pixels to leave out in every view
    spots: np.ndarray | None = None  # single rays to leave out: sorted flat indices into (view, bin, row, column)

    @classmethod
    def check(cls, scan: Scan, settings: PixelsSettings) -> None:
        if settings.saturation and scan.signal != "counts":
            raise InputError(f"corrections: pixels.saturation needs a signal of counts, not {scan.signal}")

    @classmethod
    def fit(cls, fitting: Fitting, settings: PixelsSettings, forced: bool) -> Self:
        """Return a step even for a sound detector, so that the metrics always say how many rays were left out."""
        survey = fitting.survey
        seen = survey.pixels
        usable = fitting.scan.flat_field.usable[:, seen.rows]
        centred = Centred.of(fitting.geometry[survey.views])
        found = find_faulty_pixels(seen, centred, fitting.air_level) & usable
        faulty = seen.on_detector(found)
        spots = survey.spots[~faulty.reshape(-1)[survey.spots % faulty.size]]
        masked = (faulty | _without_flat(fitting.scan)).any(axis=0)
        left_out = int(np.where(found, seen.views, seen.lost).sum(dtype=np.int64)) + len(spots)
        reading = found & (seen.lost < seen.views)  # The others have no values, which were left out in any case.
        if (share := reading.mean()) > _MANY_FAULTS:
            message = f"{share:.0%} of the detector's pixels seem faulty, which may draw rings."
            fitting.findings.append(Finding.warning("pixels", message))
        faults = {"faulty pixels": int(reading.any(axis=0).sum()), "rays with gamma spots": len(spots)}
        listed = " and ".join(f"{count} {name}" for name, count in faults.items() if count)
        return cls(
            report={
                "masked": int(masked.sum()),
                "masked_at": np.argwhere(masked)[:LISTED].tolist(),
                "spots": len(spots),
                "rays_left_out": left_out,
                "share_left_out": left_out / (seen.views * found.size),
            },
            fault=listed and f"The scan has {listed}.",
            frame=list(faulty.shape),
            faulty=faulty if faulty.any() else None,
            spots=spots if len(spots) else None,
        )

    def mask(self, valid: np.ndarray, block: Block) -> None:
        if self.faulty is not None:
            valid &= ~block.per_pixel(self.faulty)
        if self.spots is None or isinstance(block, Cells):  # The survey keeps spots out of its cells.
            return
        size = int(np.prod(self.frame))
        starts, stops = np.searchsorted(self.spots, [block.views * size, (block.views + 1) * size])
        for at in np.flatnonzero(stops > starts):
            bins, rows, columns = np.unravel_index(self.spots[starts[at] : stops[at]] % size, self.frame)
            rows = rows - block.first_row[at]
            inside = (rows >= 0) & (rows < block.rows)
            valid[bins[inside], at, rows[inside], columns[inside]] = False


STEP = Pixels


def find_faulty_pixels(seen: PixelStatistics, centred: Centred, air_level: np.ndarray) -> np.ndarray:
    """Mark the pixels (bin, surveyed row, column) that never have a value, have a gross error, or flicker."""
    faulty = seen.lost == seen.views
    if not seen.can_judge:
        return faulty
    profiles = seen.profiles - air_level[:, None, None].astype(np.float32)
    gross = np.abs(seen.errors) > GROSS_ERROR
    explained = centred.explains_errors(seen.errors * gross, seen.departures, profiles)
    for index in range(len(faulty)):
        means = seen.means(index) - np.float32(air_level[index])
        least = np.fmin.reduce(means)
        most = np.fmax.reduce(means)
        is_air = np.maximum(-least, most) < GROSS_ERROR  # beside an object that nearly fills the row
        is_air[:, 2:-2] = False
        impossible = (most < BRIGHTER_THAN_AIR) | _black_dots(least)
        faulty[index] |= gross[index] & ~is_air & (impossible | ~explained[index])
        faulty[index] |= _dead_stretches(least, most, centred)
        faulty[index] |= _flickering(seen, index, faulty[index], centred, profiles)
    return faulty


def _black_dots(least: np.ndarray) -> np.ndarray:
    """Mark the pixels that are black in every view between rows that are not. No bead within one pixel is so dense."""
    padded = np.pad(least, ((1, 1), (0, 0)), mode="reflect")
    return np.asarray(least - np.maximum(padded[:-2], padded[2:]) > _BLACK)


def _dead_stretches(least: np.ndarray, most: np.ndarray, centred: Centred) -> np.ndarray:
    """Mark the runs that are black in every view and end in a jump, unless a centred rod or tube could cast them."""
    dead = np.zeros(least.shape, bool)
    if not (least > _BLACK).any():
        return dead
    mirrored = np.nan_to_num(centred.at_mirror(most))
    walls = centred.may_be_wall(least)
    edges = np.argwhere(np.diff(~(least <= _BLACK), prepend=False, append=False, axis=1))
    for (row, start), (_, stop) in zip(edges[::2], edges[1::2], strict=True):
        outside = [column for column in (start - 1, stop) if 0 <= column < least.shape[1]]
        other_rows = [other for other in (row - 1, row + 1) if 0 <= other < len(least)]
        beside = most[row, outside] if outside else np.fmin.reduce(most[other_rows], axis=1)
        run = row, slice(start, stop)
        depth = np.fmin.reduce(least[run])
        about_axis = abs(centred.distances[[start, stop - 1]].sum()) <= 2 * centred.radius
        tube = depth - mirrored[run].min() < _BLACK or walls[run].all()
        across_axis = centred.distances[start] * centred.distances[stop - 1] <= 0
        metal = len(outside) == 2 and (about_axis or (tube and not across_axis))
        dead[run] = len(beside) > 0 and (depth - beside > _BLACK).all() and not metal
    return dead


def _flickering(
    seen: PixelStatistics, index: int, faulty: np.ndarray, centred: Centred, profiles: np.ndarray
) -> np.ndarray:
    """Mark the pixels that stand out, or have no value, in far more views than those about them."""
    from scipy.ndimage import maximum_filter1d

    lost = np.where(faulty, 0, seen.lost[index])
    bright = np.where(faulty, 0, seen.bright[index])
    dark = np.where(faulty, 0, seen.dark[index]) + lost
    least = max(SECTORS, _LEAST_EVENTS * seen.views)
    if max(bright.max(), dark.max()) < least:
        return np.zeros_like(faulty)
    beside = np.pad(seen.lost[index], ((0, 0), (2, 2)), mode="edge")
    mostly_lost = 2 * (lost - np.maximum(beside[:, :-4], beside[:, 4:])) > seen.views
    confirmed = centred.in_other_bins(seen.bright + seen.dark, index)
    walls = maximum_filter1d(centred.may_be_wall(profiles[index]) & (seen.departures[index] > GROSS_ERROR), 3)
    erratic = (
        _without_trace(bright, least, centred, confirmed) | _without_trace(dark, least, centred, confirmed) & ~walls
    )
    # A pixel beside a run of faults stands out against that run.
    misleading = maximum_filter1d(faulty & (2 * (seen.bright[index] + seen.dark[index]) > seen.views), 7)
    return np.asarray(mostly_lost | erratic & ~misleading & (~centred.at_seams | (dark > bright)))


def _without_trace(events: np.ndarray, least: float, centred: Centred, in_other_bins: np.ndarray) -> np.ndarray:
    """Mark the pixels with many events. A wire lingers on one pixel too, but it leaves a trace on its way there."""
    events = np.maximum(events - np.median(events, axis=1, keepdims=True), 0)
    rows, columns = np.nonzero((events >= least) & ~centred.explains(events, in_other_bins))
    padded = np.pad(events, ((_TRACE_ROWS,) * 2, (_TRACE_COLUMNS,) * 2))
    steps = np.flatnonzero(np.abs(np.arange(2 * _TRACE_COLUMNS + 1) - _TRACE_COLUMNS) > 1)
    own = events[rows, columns]
    trace, rivals = np.zeros((2, len(rows)))
    for row_step in range(2 * _TRACE_ROWS + 1):
        near = padded[rows[:, None] + row_step, columns[:, None] + steps]
        strong = near >= np.maximum(own / 4, least)[:, None]
        trace += np.where(strong, 0, near).sum(axis=1)
        rivals = np.maximum(rivals, strong.sum(axis=1))
    for row_step in (_TRACE_ROWS - 1, _TRACE_ROWS + 1):  # A slit between two bones fades out through the next rows.
        above = padded[rows + row_step, columns + _TRACE_COLUMNS]
        trace += np.where(above < least, above, 0)
    lone = np.zeros(events.shape, bool)
    lone[rows, columns] = (trace < own / 4) & (rivals <= 2)
    return lone


def _without_flat(scan: Scan) -> np.ndarray:
    """Mark the pixels that the flat shows to be dead, apart from those that the scan masks itself."""
    unusable = ~scan.flat_field.usable
    if "mask" not in scan.arrays:
        return unusable
    return np.asarray(unusable & ~scan.arrays["mask"].read(dtype=bool).reshape(-1, *unusable.shape[1:]).any(axis=0))
