"""`axis`: the detector's column offset. Each line is measured from both ends, and the two must agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from polytomo.corrections.planes import Plane, Sinogram, planes
from polytomo.corrections.step import Fitting, Step
from polytomo.errors import InputError
from polytomo.fields import Position, Strict
from polytomo.geometry import Geometry, Orbit
from polytomo.scan import Scan

_MOST_VIEWS, _MOST_DIRECTIONS = 720, 180  # More do not change the estimate by a tenth of a pixel.
_WIDEST_SEAM = np.radians(30)  # Views further from opposite than this are too unlike to extrapolate from.
_LEAST_OVERLAP = 0.12  # Of the detector's width.
_CREDIBLE_MISMATCH = 0.5  # Unrelated rays give 1.
_NOT_FOUND = "The axis could not be found, and is left as stated: that needs half a turn of an object."
_BLUR = np.array([1, 4, 6, 4, 1]) / 16  # It makes the mismatch smooth enough for a parabola through three shifts.


class Estimate(NamedTuple):
    """An estimate of the offset.

    `mismatch` is the share of the rays' variance by which opposite ones differ: with the shift, and as stated.
    """

    shift_mm: float
    mismatch: float
    stated_mismatch: float
    across_seam: bool


class AxisSettings(Strict):
    offset_mm: Position | None = Field(None, description="The detector's column offset, where it is known")


@dataclass(frozen=True, eq=False, kw_only=True)
class Axis(Step):
    name = "axis"
    Settings = AxisSettings

    shift_mm: float  # added to the detector's column offset

    @classmethod
    def check(cls, scan: Scan, settings: AxisSettings) -> None:
        detector = scan.geometry.detector
        if abs(settings.offset_mm or 0) > detector.columns * detector.pixel_mm[1]:
            raise InputError("corrections: axis.offset_mm is more than the detector's whole width")

    @classmethod
    def fit(cls, fitting: Fitting, settings: AxisSettings) -> Self:
        detector = fitting.scan.geometry.detector
        stated = detector.offset_mm[1]
        found = _search(fitting) if settings.offset_mm is None else settings.offset_mm - stated
        shift = found or 0.0
        report = {"offset_mm": stated + shift, "change_mm": shift, "change_pixels": shift / detector.pixel_mm[1]}
        return cls(report=report, warnings=[_NOT_FOUND] if found is None else [], shift_mm=shift)

    def apply_to_geometry(self, geometry: Geometry) -> Geometry:
        return geometry.shifted(self.shift_mm) if self.shift_mm else geometry


STEP = Axis


def _search(fitting: Fitting) -> float | None:
    """Finds the shift in mm. In a fan it is only nearly even across the detector, so the estimate is repeated."""
    scan, found, views = fitting.scan, fitting.found, fitting.views
    geometry = scan.geometry[views]
    one_is_exact = geometry.beam == "cone" and not Orbit.of(geometry).helical
    chosen = list(islice(planes(scan, found, views, _MOST_VIEWS), 1 if one_is_exact else 5))
    shift = 0.0
    for _ in range(3):
        estimate = estimate_offset(chosen, shift)
        if estimate is None or estimate.mismatch > _CREDIBLE_MISMATCH:
            return None
        shift += estimate.shift_mm
    return shift


def estimate_offset(chosen: Sequence[Plane], shift_mm: float) -> Estimate | None:
    """Estimates how much further than `shift_mm` the detector lies from its stated column offset."""
    if not chosen:
        return None
    geometries = [plane.geometry.shifted(shift_mm) for plane in chosen]
    sinograms = [
        Sinogram.of(Plane(plane.values.mean(axis=0, keepdims=True), geometry))
        for plane, geometry in zip(chosen, geometries, strict=True)
    ]
    sinograms = [sinogram for sinogram in sinograms if len(sinogram.t) == len(sinograms[0].t)]
    overlapping = [sinogram for sinogram in sinograms if np.ptp(sinogram.span) > np.pi + sinogram.step]
    found = _in_overlap(overlapping) if overlapping else _across_seam(sinograms)
    if found is None:
        return None
    nudge = geometries[0].detector.pixel_mm[1]
    here, there = (geometry.axis_distances([0])[0] for geometry in (geometries[0], geometries[0].shifted(nudge)))
    return found._replace(shift_mm=float(found.shift_mm * nudge / (there - here)[np.abs(here).argmin()]))


def _in_overlap(sinograms: list[Sinogram]) -> Estimate | None:
    pairs = []
    for sinogram in sinograms:
        first, last = sinogram.directions.min(), sinogram.directions.max()
        overlap = min(np.pi, last - first - np.pi)
        directions = first + np.linspace(
            0, overlap, min(_MOST_DIRECTIONS, int(overlap / sinogram.step) + 2), endpoint=False
        )
        pairs.append(sinogram.at(np.concatenate([directions, directions + np.pi]))[0].reshape(2, -1, len(sinogram.t)))
    return _best_mirror(np.concatenate(pairs, axis=1), sinograms[0].t)


def _across_seam(sinograms: list[Sinogram]) -> Estimate | None:
    """Extrapolates from nearly opposite views, for half a turn. They err in proportion to their gap."""
    widest = max(sinograms, key=lambda sinogram: np.ptp(sinogram.span))
    gap = max(np.pi - np.ptp(widest.span), 0)
    if gap > _WIDEST_SEAM:
        return None
    alike = [sinogram for sinogram in sinograms if np.ptp(sinogram.span) > np.ptp(widest.span) - widest.step / 2]
    insets, estimates = max(widest.step, gap / 4) * np.arange(4), []
    for inset in insets:
        pairs = [sinogram.at(np.array(sinogram.span) + np.array([inset, -inset]))[0] for sinogram in alike]
        estimates.append(_best_mirror(np.stack(pairs, axis=1), widest.t))
    if None in estimates:
        return None
    shifts = [estimate.shift_mm for estimate in estimates if estimate]
    at_no_gap = np.polyfit(gap + 2 * insets, shifts, 1, w=1 / np.arange(1, 5))[1]
    return estimates[0] and estimates[0]._replace(shift_mm=at_no_gap, across_seam=True)


def _best_mirror(pairs: np.ndarray, t: np.ndarray) -> Estimate | None:
    """Finds the shift of `t` under which each row of (2, pair, t) mirrors its partner best, trying all at once."""
    if len(t) < 4 * len(_BLUR):
        return None
    rows, t = np.lib.stride_tricks.sliding_window_view(pairs, len(_BLUR), axis=2) @ _BLUR, t[2:-2]
    known = np.isfinite(rows)
    if not known.all(axis=0).any():
        return None
    rows = np.where(known, rows - rows[known].mean(), 0)
    ones, values, squares = (np.fft.rfft(part, 2 * len(t)) for part in (known, rows, rows**2))

    def summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.fft.irfft((first[0] * second[1] + first[1] * second[0]).sum(axis=0))[:-1]

    count, energy = np.maximum(summed(ones, ones), 1e-9), summed(squares, ones)
    variance = np.maximum(energy - summed(values, ones) ** 2 / count, 0)
    difference = np.maximum(energy - summed(values, values), 0)
    doubt = 1e-3 * count * rows[known].var() + 1e-30  # Air against air agrees, and shows nothing.
    mismatch = np.where(count > _LEAST_OVERLAP * count.max(), (difference + doubt) / (2 * variance + doubt), np.inf)
    best = int(mismatch.argmin())
    if not (0 < best < len(mismatch) - 1 and np.isfinite(mismatch[best - 1 : best + 2]).all()):
        return None
    before, here, after = (difference / count)[best - 1 : best + 2]
    nudge = np.clip((before - after) / max(2 * (before - 2 * here + after), 1e-30), -1, 1)
    shifts = -(t[0] + np.arange(len(mismatch)) * (t[1] - t[0]) / 2)
    share = difference / (2 * variance + doubt)
    stated = share[np.abs(shifts).argmin()]
    return Estimate(
        shifts[best] - nudge * (t[1] - t[0]) / 2,
        float(mismatch[best]),
        float(stated + mismatch[best] - share[best]),
        False,
    )
