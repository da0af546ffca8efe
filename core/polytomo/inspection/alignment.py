"""A rotation axis that is not where the scan says, or a rotation in the other sense.

Each line through the object is measured from both ends. The two measurements agree only under the true geometry.
"""

import numpy as np

from polytomo.corrections.axis import Axis, Estimate, estimate_offset
from polytomo.corrections.planes import Plane, planes
from polytomo.geometry import Geometry, Orbit
from polytomo.inspection.finding import Finding
from polytomo.inspection.sample import Sample

_VIEWS = 192
_CREDIBLE_MISMATCH = 0.1  # Of the rays' variance. Opposite rays that differ by more fit neither geometry.
_CLEARLY_BETTER = 1.5
_LEAST_PIXELS, _LEAST_PIXELS_ACROSS_SEAM = 0.75, 1.5  # Smaller errors of the offset are within the estimate's own.
_BETTER_REVERSED = 0.8  # The other sense must leave under this share of the mismatch.
_BETTER_REVERSED_FEW = 0.4  # With a shorter arc or fewer views than the next two, more is left to chance.
_AMPLE_ARC, _AMPLE_VIEWS = 1.5 * np.pi, 48
_NOISY_MISMATCH = 0.3  # Above it, noise hides the object.


def misaligned(sample: Sample) -> Finding | None:
    plane = next(planes(sample.scan, sample.corrections, sample.views, _VIEWS), None)
    if plane is None:
        return None
    stated = estimate_offset([plane], 0.0)
    if stated is not None and _is_reversed(plane, stated):
        return Finding(
            "The sense of rotation seems to be reversed: opposite views agree better that way. As stated, the result "
            "is mirrored, and blurred away from the axis. Change the sign of the angles, or flip the columns.",
            ("misfit",),
        )
    return None if stated is None or sample.corrections.step(Axis) else _wrong_offset(sample, stated)


def _is_reversed(plane: Plane, stated: Estimate) -> bool:
    """Tells whether opposite rays agree better in the other sense. That needs a fan, and half a turn more than it.

    A parallel beam cannot tell: reversed, it sees the object's mirror image just as consistently.
    """
    orbit = Orbit.of(plane.geometry)
    if plane.geometry.beam == "parallel" or orbit.arc < np.pi + orbit.fan - orbit.step:
        return False
    other = estimate_offset([Plane(plane.values, _reversed(plane.geometry))], 0.0)
    ample = orbit.arc > _AMPLE_ARC and plane.geometry.views >= _AMPLE_VIEWS
    better = _BETTER_REVERSED if ample else _BETTER_REVERSED_FEW
    return other is not None and other.mismatch < min(_NOISY_MISMATCH, better * stated.mismatch)


def _reversed(geometry: Geometry) -> Geometry:
    """Gives the same scanner with each view at the opposite of its angle."""
    back = -2 * np.radians(geometry.angles_deg)
    cos, sin, zero = np.cos(back), np.sin(back), np.zeros(geometry.views)
    return geometry.moved(
        0.0, np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]]).transpose(2, 0, 1)
    )


def _wrong_offset(sample: Sample, estimate: Estimate) -> Finding | None:
    if estimate.mismatch > min(_CREDIBLE_MISMATCH, estimate.stated_mismatch / _CLEARLY_BETTER):
        return None
    detector = sample.scan.geometry.detector
    pixels = abs(estimate.shift_mm) / detector.pixel_mm[1]
    if pixels < (_LEAST_PIXELS_ACROSS_SEAM if estimate.across_seam else _LEAST_PIXELS):
        return None
    return Finding(
        f"The rotation axis seems to lie {pixels:.1f} pixels from where the scan says: the data suit a column "
        f"offset of {detector.offset_mm[1] + estimate.shift_mm:.4g} mm. Add the correction `axis`.",
        ("misfit",),
    )
