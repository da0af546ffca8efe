"""`axis`: the detector's column offset. Each line is measured from both ends, and the two must agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.errors import InputError
from polytomo.fields import Position, Strict
from polytomo.findings import Finding
from polytomo.geometry import Geometry
from polytomo.imaging.means import weighted_mean
from polytomo.noise.robust import robust_sigma
from polytomo.scan import Scan
from polytomo.statistics.pixels import SECTORS
from polytomo.statistics.planes import Plane, Sinogram
from polytomo.statistics.significance import cutoff

CREDIBLE_MISMATCH = 0.3  # Unrelated rays give 1. Above this, noise hides the object.
_LEAST_PIXELS = 0.2  # Sampling alone moves the estimate by up to this much, and less blurs nothing.
_MOST_DIRECTIONS = 180  # More do not change the estimate by a tenth of a pixel.
_WIDEST_SEAM = np.radians(30)  # Views further from opposite than this are too unlike to extrapolate from.
_LEAST_OVERLAP = 0.12  # of the detector's width
_BLUR = np.array([1, 4, 6, 4, 1]) / 16  # It makes the mismatch smooth enough for a parabola through three shifts.
_NOT_FOUND = "The axis could not be found, and is left as stated: that needs half a turn of an object."


class Estimate(NamedTuple):
    """`mismatch` is the share of the rays' variance by which opposite ones differ, with the shift and as stated."""

    shift_mm: float
    mismatch: float
    stated_mismatch: float
    error_mm: float = np.inf  # the shift's standard error


class AxisSettings(Strict):
    offset_mm: Position | None = Field(None, description="The detector's column offset, where it is known")


@dataclass(frozen=True, eq=False, kw_only=True)
class Axis(Step):
    name = option = "axis"
    evidence = "survey"
    Settings = AxisSettings

    shift_mm: float  # added to the detector's column offset

    @classmethod
    def check(cls, scan: Scan, settings: AxisSettings) -> None:
        detector = scan.geometry.detector
        if abs(settings.offset_mm or 0) > detector.columns * detector.pixel_mm[1]:
            raise InputError("corrections: axis.offset_mm is more than the detector's whole width")

    @classmethod
    def fit(cls, fitting: Fitting, settings: AxisSettings, forced: bool) -> Self | None:
        detector = fitting.scan.geometry.detector
        stated = detector.offset_mm[1]
        shift = 0.0
        displaced = False
        if settings.offset_mm is not None:
            shift = settings.offset_mm - stated
        elif (estimate := estimate_offset(fitting.planes, 0.0)) and estimate.mismatch < CREDIBLE_MISMATCH:
            least = max(_LEAST_PIXELS * fitting.planes[0].geometry.detector.pixel_mm[1], cutoff() * estimate.error_mm)
            displaced = abs(estimate.shift_mm) > least and estimate.mismatch < estimate.stated_mismatch
            shift = _refined(fitting.planes, estimate.shift_mm) if displaced or forced else 0.0
        elif forced:
            fitting.findings.append(Finding.warning("axis", _NOT_FOUND))
        if not (displaced or forced):
            return None
        pixels = shift / detector.pixel_mm[1]
        fault = (
            f"The rotation axis lies {abs(pixels):.1f} pixels from where the scan says: opposite rays agree at a "
            f"column offset of {stated + shift:.4g} mm."
        )
        report = {"offset_mm": stated + shift, "change_mm": shift, "change_pixels": pixels}
        return cls(report=report, fault=fault if displaced else "", shift_mm=shift)

    def apply_to_geometry(self, geometry: Geometry) -> Geometry:
        return geometry.shifted(self.shift_mm) if self.shift_mm else geometry


STEP = Axis


def estimate_offset(planes: Sequence[Plane], shift_mm: float) -> Estimate | None:
    """Estimate how much further than `shift_mm` the detector lies from its stated column offset."""
    if not planes:
        return None
    sinograms = [Sinogram.of(Plane(plane.values, plane.geometry.shifted(shift_mm))) for plane in planes]
    sinograms = [sinogram for sinogram in sinograms if len(sinogram.t) == len(sinograms[0].t)]
    overlapping = [sinogram for sinogram in sinograms if np.ptp(sinogram.span) > np.pi + sinogram.step]
    found = _in_overlap(overlapping) if overlapping else _across_seam(sinograms)
    if found is None:
        return None
    geometry = planes[0].geometry.shifted(shift_mm)
    nudge = geometry.detector.pixel_mm[1]
    here = geometry.axis_distances([0])[0]
    on_detector = float(nudge / (geometry.shifted(nudge).axis_distances([0])[0] - here)[np.abs(here).argmin()])
    error = np.hypot(found.error_mm, _sampling_error(sinograms[0]))
    return found._replace(shift_mm=float(found.shift_mm * on_detector), error_mm=float(error * abs(on_detector)))


def _sampling_error(sinogram: Sinogram) -> float:
    """Return the error that sharp things leave which stay on their pixels. A wire's place is open by half a pixel."""
    profile = np.nan_to_num(weighted_mean(sinogram.values, 1.0, axis=0))
    slopes = np.diff(np.convolve(profile, _BLUR, "valid"))
    sharpness = min(1.0, float(np.linalg.norm(np.diff(slopes)) / max(float(np.linalg.norm(slopes)), 1e-30)))
    return float(sharpness * (sinogram.t[1] - sinogram.t[0]) / 2 / cutoff())


def _refined(planes: Sequence[Plane], shift_mm: float) -> float:
    """Estimate twice more, since in a fan a shift is only nearly even across the detector."""
    for _ in range(2):
        estimate = estimate_offset(planes, shift_mm)
        shift_mm += estimate.shift_mm if estimate and estimate.mismatch < CREDIBLE_MISMATCH else 0
    return shift_mm


def _in_overlap(sinograms: list[Sinogram]) -> Estimate | None:
    """Compare opposite rays. The error is the scatter of the estimates from separate stretches of the orbit."""
    parts = []
    for sinogram in sinograms:
        first = sinogram.directions.min()
        overlap = min(np.pi, sinogram.directions.max() - first - np.pi)
        count = min(_MOST_DIRECTIONS, int(overlap / sinogram.step) + 2)
        directions = first + np.linspace(0, overlap, count, endpoint=False)
        parts.append(sinogram.at(np.concatenate([directions, directions + np.pi])).reshape(2, -1, len(sinogram.t)))
    pairs = np.concatenate(parts, axis=1)
    found = _best_mirror(pairs, sinograms[0].t)
    if found is None or abs(found.shift_mm) < _LEAST_PIXELS / 2 * np.diff(sinograms[0].t[:2]):
        return found
    groups = [_best_mirror(group, sinograms[0].t) for group in np.array_split(pairs, SECTORS, axis=1)]
    shifts = np.array([group.shift_mm for group in groups if group])
    if len(shifts) < 2:
        return found
    return found._replace(error_mm=robust_sigma(shifts - found.shift_mm) / np.sqrt(len(shifts)))


def _across_seam(sinograms: list[Sinogram]) -> Estimate | None:
    """Extrapolate from nearly opposite views, for half a turn. They err in proportion to their gap."""
    widest = max(sinograms, key=lambda sinogram: np.ptp(sinogram.span))
    gap = max(np.pi - np.ptp(widest.span), 0)
    if gap > _WIDEST_SEAM:
        return None
    alike = [sinogram for sinogram in sinograms if np.ptp(sinogram.span) > np.ptp(widest.span) - widest.step / 2]
    insets = max(widest.step, gap / 4) * np.arange(4)
    estimates = []
    for inset in insets:
        pairs = [sinogram.at(np.array(sinogram.span) + np.array([inset, -inset])) for sinogram in alike]
        estimate = _best_mirror(np.stack(pairs, axis=1), widest.t)
        if estimate is None:
            return None
        estimates.append(estimate)
    gaps = gap + 2 * insets
    shifts = np.array([estimate.shift_mm for estimate in estimates])
    line = np.polyfit(gaps, shifts, 1, w=1 / np.arange(1, 5))
    error = np.std(shifts - np.polyval(line, gaps)) + abs(line[1] - shifts[0]) / cutoff()
    return estimates[0]._replace(shift_mm=line[1], error_mm=float(error), stated_mismatch=np.inf)


def _best_mirror(pairs: np.ndarray, t: np.ndarray) -> Estimate | None:
    """Find the shift of `t` under which each row of (2, pair, t) mirrors its partner best, trying all at once."""
    if len(t) < 4 * len(_BLUR):
        return None
    rows = np.lib.stride_tricks.sliding_window_view(pairs, len(_BLUR), axis=2) @ _BLUR
    t = t[2:-2]
    known = np.isfinite(rows)
    if not known.all(axis=0).any():
        return None
    rows = np.where(known, rows - rows[known].mean(), 0)
    ones, values, squares = (np.fft.rfft(part, 2 * len(t)) for part in (known, rows, rows**2))

    def summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.fft.irfft((first[0] * second[1] + first[1] * second[0]).sum(axis=0))[:-1]

    count = np.maximum(summed(ones, ones), 1e-9)
    energy = summed(squares, ones)
    variance = np.maximum(energy - summed(values, ones) ** 2 / count, 0)
    difference = np.maximum(energy - summed(values, values), 0)
    floor = 1e-3 * count * rows[known].var() + 1e-30  # Air against air agrees, and shows nothing.
    mismatch = np.where(count > _LEAST_OVERLAP * count.max(), (difference + floor) / (2 * variance + floor), np.inf)
    best = int(mismatch.argmin())
    if not (0 < best < len(mismatch) - 1 and np.isfinite(mismatch[best - 1 : best + 2]).all()):
        return None
    before, here, after = (difference / count)[best - 1 : best + 2]
    nudge = np.clip((before - after) / max(2 * (before - 2 * here + after), 1e-30), -1, 1)
    half_step = (t[1] - t[0]) / 2
    shifts = -(t[0] + np.arange(len(mismatch)) * half_step)
    share = difference / (2 * variance + floor)
    stated = mismatch[best] + np.interp(0, shifts[::-1], share[::-1]) - share[best]
    return Estimate(shifts[best] - nudge * half_step, float(mismatch[best]), float(stated))
