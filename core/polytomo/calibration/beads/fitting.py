"""Fitting the geometry to a line of beads: first to the line alone, which tells the beads apart, then to each bead.

The ellipses on which the shadows travel give the angles and the source's place. The beads' spacing gives the scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError
from scipy.optimize import approx_fprime, least_squares

from polytomo.calibration.beads.model import TOLD_BY_THE_LINE, BeadModel, Scanner
from polytomo.calibration.beads.shadows import Shadows, find_shadows
from polytomo.errors import InputError, describe
from polytomo.fields import Length, Strict
from polytomo.geometry import Orbit
from polytomo.monitor import SILENT, Monitor
from polytomo.noise.robust import robust_sigma
from polytomo.scan import Scan
from polytomo.scan.geometry_file import VERSION

_LEAST_SPACING = 1.25  # in diameters: closer shadows run together
_LEAST_DIAMETER_PIXELS = 1.5
_FEWEST_SHADOWS = 60
_MOST_SHADOWS = 5000
_FEWEST_OF_A_PART = 6  # shadows, of a bead that counts or on a chip that is placed
_LEAST_ARC = np.radians(170)
_SCALES = 0.7, 1.4  # of the stated geometry's, between which the beads' spacing is sought
_LEAST_REGULARITY = 0.6  # the length of the mean of the shadows' phases along the line
_OUTLIER = 5.0  # standard deviations
# of a shadow's centre, in pixels
_LEAST_SIGMA = 0.01
_DOUBTFUL_SIGMA = 0.25
_REFUSED_SIGMA = 0.75
_MOST_OUTLIERS = 0.25
_LEAST_AXIS_DISTANCE = 0.1  # of the field's radius
_DOUBTFUL_SCALE = 0.05  # a change of the magnification that a ruler would have shown
_NEEDED = {
    "magnification": 0.002,
    "roll_deg": 0.05,
}  # twice the uncertainty should be under these; the first is a share
_ADVICE = "Check spacing_mm, the sense of rotation, the stated distances, and that nothing moved."


class Beads(Strict):
    """The file of `--beads`."""

    diameter_mm: Length
    spacing_mm: Length


class Value(NamedTuple):
    stated: float
    fitted: float
    uncertainty: float  # one standard deviation


@dataclass(frozen=True, eq=False)
class BeadFit:
    scanner: Scanner
    values: dict[str, Value]
    shadows: Shadows
    numbers: np.ndarray  # (shadow,): of its bead along the line
    misses: np.ndarray  # (2, shadow): in rows and in columns
    warnings: tuple[str, ...] = ()

    @property
    def rms_pixels(self) -> list[float]:
        return np.sqrt(np.mean(self.misses**2, axis=1)).tolist()

    def to_json(self) -> dict[str, Any]:
        """Return the content of the geometry file."""
        fit = {
            "beads": len(np.unique(self.numbers)),
            "shadows": len(self.shadows),
            "rms_pixels": self.rms_pixels,
            "values": {name: value._asdict() for name, value in self.values.items()},
            "warnings": list(self.warnings),
        }
        geometry = self.scanner._asdict() | {"detector": self.scanner.detector.to_json()}
        return {"version": VERSION, "beam": "cone", **geometry, "fit": fit}


def calibrate_geometry(scan: Scan, beads: Any, monitor: Monitor = SILENT) -> BeadFit:
    """Fit the geometry to a scan of a line of beads, which the content of a file for `--beads` describes."""
    line = _checked(scan, beads)
    stated = scan.attributes.geometry
    assert stated.source_axis_mm is not None and stated.source_detector_mm is not None
    shadows = find_shadows(scan, line.diameter_mm / scan.geometry.pixel_at_axis_mm[0], monitor.part(0, 0.7))
    shadows = shadows[np.sort(np.random.default_rng(0).permutation(len(shadows))[:_MOST_SHADOWS])]
    _check_shadows(scan, shadows)
    monitor.progress(0.7, "geometry")
    scanner = Scanner(stated.source_axis_mm, stated.source_detector_mm, scan.geometry.detector)
    owners = scanner.detector.tile_of_pixel[shadows.rows.round().astype(int), shadows.columns.round().astype(int)]
    seen = np.flatnonzero(np.bincount(owners) >= _FEWEST_OF_A_PART) if scanner.detector.tiles else np.zeros(0, int)
    model = BeadModel(scanner, scan.geometry, line.spacing_mm, seen)

    z = _fit_line(model, shadows)
    if model.axis_distance_mm(z) < _LEAST_AXIS_DISTANCE * scan.geometry.field_radius_mm:
        raise InputError(
            f"The beads stand only {model.axis_distance_mm(z):.2g} mm from the axis, so their shadows hardly move. "
            "Place the line near the edge of the field of view."
        )
    numbers, middle = _numbered(model.places_along(z, shadows))
    shadows = shadows[numbers >= 0]
    numbers = numbers[numbers >= 0]
    model = replace(model, beads=int(numbers.max()) + 1)
    z = np.r_[model.moved_along(z, middle), np.zeros(3 * model.beads)]
    solved = _fit(model, z, shadows, numbers, np.ones(2), robust=True)
    kept = np.ones(len(shadows), bool)
    for _ in range(3):
        misses = model.misses(solved.x, shadows, numbers)
        sigma = np.maximum([robust_sigma(part) for part in misses], _LEAST_SIGMA)
        kept = (np.abs(misses) < _OUTLIER * sigma.max()).all(axis=0)
        if sigma.max() > _REFUSED_SIGMA or 1 - kept.mean() > _MOST_OUTLIERS:
            rms = np.sqrt(np.mean(misses**2))
            raise InputError(f"No geometry explains the beads: their shadows miss it by {rms:.2g} pixels. {_ADVICE}")
        sigma = np.maximum(np.sqrt(np.mean(misses[:, kept] ** 2, axis=1)), _LEAST_SIGMA)
        solved = _fit(model, solved.x, shadows[kept], numbers[kept], sigma)

    values = _values(model, solved.x, np.linalg.inv(solved.jac.T @ solved.jac))
    misses = model.misses(solved.x, shadows[kept], numbers[kept])
    fit = BeadFit(model.scanner(solved.x), values, shadows[kept], numbers[kept], misses)
    return replace(fit, warnings=tuple(_doubts(fit, seen)))


def _checked(scan: Scan, beads: Any) -> Beads:
    try:
        line = Beads.model_validate(beads)
    except ValidationError as error:
        raise InputError(
            f'The beads must be given as {{"diameter_mm": 1, "spacing_mm": 5}}: {describe(error)}'
        ) from None
    if scan.is_slab_scan:
        raise InputError("This is a slab scan, which holds no beads: leave --beads out.")
    if scan.geometry.beam != "cone":
        raise InputError(f"Beads calibrate a cone beam. A {scan.geometry.beam} beam does not magnify their spacing.")
    if "vectors" in scan.arrays:
        raise InputError("Beads calibrate a circle or a helix: give the scan angles_deg and distances, not vectors.")
    if line.spacing_mm < _LEAST_SPACING * line.diameter_mm:
        raise InputError(
            f"The beads' spacing_mm, from centre to centre, must be at least {_LEAST_SPACING} times their "
            "diameter_mm, or their shadows run together."
        )
    if (pixels := line.diameter_mm / max(scan.geometry.pixel_at_axis_mm)) < _LEAST_DIAMETER_PIXELS:
        raise InputError(
            f"The beads' shadows are only {pixels:.2g} pixels wide: check diameter_mm, or use larger ones."
        )
    return line


def _check_shadows(scan: Scan, shadows: Shadows) -> None:
    if len(shadows) < _FEWEST_SHADOWS:
        raise InputError(
            f"Only {len(shadows)} whole shadows of beads were found, and {_FEWEST_SHADOWS} are needed. Check "
            "diameter_mm. The beads must be denser than their holder, and their shadows lower than a chip."
        )
    if (arc := Orbit.of(scan.geometry[np.unique(shadows.views)]).arc) < _LEAST_ARC:
        raise InputError(f"The beads are seen over only {np.degrees(arc):.0f}°, and half a turn is needed.")


def _fit_line(model: BeadModel, shadows: Shadows) -> np.ndarray:
    """Return the parameters that put the line in the way of the rays. Those that it cannot tell stay as stated."""
    free = np.eye(model.parameter_count)[TOLD_BY_THE_LINE]

    def errors(z: np.ndarray) -> np.ndarray:
        return np.r_[model.misses(z @ free, shadows).ravel(), z]

    return np.asarray(least_squares(errors, np.zeros(len(free)), loss="soft_l1", ftol=1e-4).x @ free)


def _fit(
    model: BeadModel, start: np.ndarray, shadows: Shadows, numbers: np.ndarray, sigma: np.ndarray, robust: bool = False
) -> Any:
    """Return SciPy's maximum of the posterior, where the misses in rows and in columns have the deviations `sigma`."""

    def errors(z: np.ndarray) -> np.ndarray:
        return np.r_[(model.misses(z, shadows, numbers) / sigma[:, None]).ravel(), z]

    return least_squares(errors, start, loss="soft_l1" if robust else "linear", ftol=1e-5, max_nfev=40)


def _numbered(places: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each shadow's bead along the line, or −1 if it is none of them, and the place of the line's middle."""
    reach = np.ptp(np.quantile(places, [0.01, 0.99]))
    rates = 1 / np.arange(*_SCALES, 0.02 / max(reach, 1))
    phases = np.array([np.exp(2j * np.pi * rate * places).mean() for rate in rates])
    best = np.abs(phases).argmax()
    origin = np.angle(phases[best]) / (2 * np.pi)
    numbers = np.round(rates[best] * places - origin).astype(int)
    found, counts = np.unique(numbers, return_counts=True)
    found = found[counts >= _FEWEST_OF_A_PART]
    if len(found) < 2:
        raise InputError("Fewer than two beads are seen whole, so there is no scale: use closer beads, or a helix.")
    if np.abs(phases[best]) < _LEAST_REGULARITY or np.diff(found).min() > 1:
        raise InputError(f"The shadows are not those of a line of beads with this spacing. {_ADVICE}")
    return np.where(np.isin(numbers, found), numbers - found[0], -1), (found[[0, -1]].mean() + origin) / rates[best]


def _named(scanner: Scanner) -> dict[str, float]:
    to_axis, to_detector, detector = scanner
    named = {"source_axis_mm": to_axis, "source_detector_mm": to_detector, "magnification": to_detector / to_axis}
    if not detector.tiles:
        named |= {"offset_mm, row": detector.offset_mm[0], "offset_mm, column": detector.offset_mm[1]}
    named |= {"roll_deg": detector.roll_deg, "tilt_deg": detector.tilt_deg, "slant_deg": detector.slant_deg}
    for index, tile in enumerate(detector.tiles):
        own = {"center_mm, u": tile.center_mm[0], "height_mm": tile.height_mm, "roll_deg": tile.roll_deg}
        named |= {f"tile {index}: {name}": value for name, value in own.items()}
    return named


def _values(model: BeadModel, z: np.ndarray, covariance: np.ndarray) -> dict[str, Value]:
    stated = _named(model.stated)
    fitted = _named(model.scanner(z))
    slopes = approx_fprime(z, lambda at: np.array(list(_named(model.scanner(at)).values())), 1e-6)
    uncertainties = np.sqrt(np.einsum("vp,pq,vq->v", slopes, covariance, slopes))
    placed = [f"tile {index}:" for index in model.seen]
    return {
        name: Value(float(stated[name]), float(fitted[name]), float(uncertainty))
        for name, uncertainty in zip(fitted, uncertainties, strict=True)
        if not name.startswith("tile") or name.startswith(tuple(placed))
    }


def _doubts(fit: BeadFit, seen: np.ndarray) -> Iterator[str]:
    scale = fit.values["magnification"]
    roll = fit.values["roll_deg"]
    if unseen := [str(index) for index in range(len(fit.scanner.detector.tiles)) if index not in seen]:
        yield (
            f"No beads cross the tiles {', '.join(unseen)}, which only move with the whole detector. To place them, "
            "stand the line further from the axis."
        )
    if abs(change := scale.fitted / scale.stated - 1) > _DOUBTFUL_SCALE:
        yield f"The magnification is {change:+.0%} off the stated one: check spacing_mm and pixel_mm."
    if max(fit.rms_pixels) > _DOUBTFUL_SIGMA:
        yield f"The shadows miss the fit by {max(fit.rms_pixels):.2f} pixels: the stage may wobble. See the picture."
    if 2 * scale.uncertainty > _NEEDED["magnification"] * scale.fitted or 2 * roll.uncertainty > _NEEDED["roll_deg"]:
        yield (
            f"The magnification is only known to {scale.uncertainty / scale.fitted:.2%} and the roll to "
            f"{roll.uncertainty:.3f}°. More beads over a greater height, further from the axis, tell them better."
        )
