"""Images that contradict the stated geometry in a way that has two meanings, of which one is the other's mirror."""

import numpy as np

from polytomo.corrections.axis import CREDIBLE_MISMATCH, estimate_offset
from polytomo.corrections.fitting import Fitting
from polytomo.findings import Finding
from polytomo.geometry import Geometry, Orbit
from polytomo.imaging.means import weighted_mean
from polytomo.statistics.planes import Plane
from polytomo.statistics.significance import LEAST_COLUMNS, LEAST_EFFECT

_BETTER_REVERSED = 0.8  # The other sense must leave under this share of the mismatch, or half of it in a short scan.
_AMPLE_VIEWS = 48
_WIDEST_STEP = np.radians(15)  # Views that lie further apart share too little for their columns' change to show.
_FAR_STEADIER = 10  # as a ratio of variances


def axis_across_images(fitting: Fitting) -> Finding | None:
    """Refuse images whose rotation axis runs along their rows.

    On a circle, each plane across the axis holds the same mass in every view. So the rows' sums stay as they are while
    the columns' change, and never the other way round.
    """
    rays = weighted_mean(fitting.corrected(fitting.survey.coarse).values, 1.0, axis=0)
    if fitting.orbit.helical or not fitting.orbit.regular or min(rays.shape) < LEAST_COLUMNS:
        return None
    if fitting.orbit.step > _WIDEST_STEP:
        return None
    of_rows = _change_with_angle(weighted_mean(rays, 1.0, axis=2))
    of_columns = _change_with_angle(weighted_mean(rays, 1.0, axis=1))
    if not of_rows > _FAR_STEADIER * max(of_columns, (LEAST_EFFECT * fitting.shadow.mean()) ** 2, 1e-12):
        return None
    return Finding.refusal(
        "orientation",
        "The rotation axis seems to run across the images: the object moves from row to row, and stays in its columns. "
        "Turn the images by 90°, so that the axis runs along their columns, and swap the two pixel sizes.",
    )


def _change_with_angle(sums: np.ndarray) -> float:
    """Return the variance over the views of the pattern in (view, line), as far as consecutive views share it."""
    pattern = sums - weighted_mean(sums, 1.0, axis=1)[:, None]
    change = pattern - weighted_mean(pattern, 1.0, axis=0)
    return float(np.nan_to_num(weighted_mean(change[1:] * change[:-1], 1.0, axis=(0, 1))))


def reversed_rotation(fitting: Fitting) -> Finding | None:
    """Refuse a scan whose opposite rays agree better in the other sense. That needs a fan, and half a turn more.

    A parallel beam cannot tell: reversed, it sees the object's mirror image just as consistently.
    """
    if not fitting.planes or fitting.scan.geometry.beam == "parallel":
        return None
    plane = fitting.planes[0]
    orbit = Orbit.of(plane.geometry)
    if orbit.arc < np.pi + orbit.fan - orbit.step:
        return None
    stated = estimate_offset([plane], 0.0)
    other = estimate_offset([Plane(plane.values, _reversed(plane.geometry))], 0.0)
    ample = orbit.arc > 1.5 * np.pi and plane.geometry.views >= _AMPLE_VIEWS
    if not (
        stated and other and other.mismatch < min(CREDIBLE_MISMATCH, _BETTER_REVERSED / (2 - ample) * stated.mismatch)
    ):
        return None
    return Finding.refusal(
        "rotation",
        "The sense of rotation seems to be reversed: opposite views agree better that way. As stated, the result is "
        "mirrored, and blurred away from the axis. Change the sign of the angles, or flip the columns: the two give "
        "mirror images, and only the scanner's maker knows which is true.",
    )


def _reversed(geometry: Geometry) -> Geometry:
    """Return the same scanner with each view at the opposite of its angle."""
    back = -2 * np.radians(geometry.angles_deg)
    cos = np.cos(back)
    sin = np.sin(back)
    zero = np.zeros(geometry.views)
    rotations = np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]])
    return geometry.moved(0.0, rotations.transpose(2, 0, 1))
