"""`motion`: a smooth rigid motion of the object, which the geometry then follows.

It is sought only where the coarse image's projections lie beside the data, to one side in some stretches of the orbit
and to the other side in others.
"""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from polytomo.corrections.coarse_image import CoarseImage
from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.fields import Strict
from polytomo.findings import Finding
from polytomo.geometry import Geometry
from polytomo.geometry.poses import following
from polytomo.statistics.significance import LEAST_COLUMNS

_LEAST_VIEWS = 24  # Fewer give no image to fit a motion against.


class MotionSettings(Strict):
    knots_per_turn: int = Field(6, ge=1, le=32, description="More follow a faster motion")
    anchor: Literal["mean", "first"] = Field("mean", description="The pose in which the result shows the object")


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion(Step):
    name = option = "motion"
    evidence = "image"
    Settings = MotionSettings

    poses: np.ndarray | None = None  # (view, 6): the object's shift in mm along x, y, z, and its rotation in radians

    @classmethod
    def fit(cls, fitting: Fitting, settings: MotionSettings, forced: bool) -> Self | None:
        image = fitting.image
        if image is None or not _can_show_motion(image):
            message = f"Motion is not corrected: that needs half a turn, of at least {_LEAST_VIEWS} views."
            fitting.findings += [Finding.warning("motion", message)] * forced
            return cls(report=_report(np.zeros((1, 6)))) if forced else None
        from polytomo.corrections.motion_fit import calls_for_motion, fit_poses  # It loads torch.

        wrong_geometry = any(finding.code in ("rotation", "orientation") for finding in fitting.findings)
        if not forced and (wrong_geometry or image.truncated or not calls_for_motion(image)):
            return None
        image = fitting.finer_image or image
        poses = fit_poses(image, fitting.scan.shape[1], settings.knots_per_turn, forced, fitting.monitor)
        poses -= poses[image.views.min()] if settings.anchor == "first" else poses[image.views].mean(axis=0)
        report = _report(poses)
        if not poses.any():
            return cls(report=report) if forced else None
        fault = (
            f"The object moved during the scan, by up to {max(report['shift_range_mm']):.2g} mm and "
            f"{max(report['turn_range_deg']):.2g}°."
        )
        return cls(report=report, fault=fault, poses=poses)

    def apply_to_geometry(self, geometry: Geometry) -> Geometry:
        return geometry if self.poses is None else following(geometry, self.poses)


STEP = Motion


def _can_show_motion(image: CoarseImage) -> bool:
    views, _, columns = image.geometry.shape
    return views >= _LEAST_VIEWS and columns >= 2 * LEAST_COLUMNS and image.orbit.half_turn


def _report(poses: np.ndarray) -> dict[str, Any]:
    """Return the motion's ranges along z, y and x, the order of every other triple."""
    return {
        "shift_range_mm": np.ptp(poses[:, 2::-1], axis=0).tolist(),
        "turn_range_deg": np.degrees(np.ptp(poses[:, :2:-1], axis=0)).tolist(),
    }
