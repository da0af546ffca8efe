"""`motion`: a smooth rigid motion of the object, which the geometry then follows."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from polytomo.corrections.poses import following
from polytomo.corrections.step import Fitting, Step
from polytomo.fields import Strict
from polytomo.geometry import Geometry, Orbit
from polytomo.runtime import MB
from polytomo.scan import Scan

_LEAST_VIEWS, _LEAST_COLUMNS = 24, 16  # Fewer give no image to fit a motion against.
FINE_COLUMNS = 128  # The fit merges pixels until about so many are left.
MOST_KNOTS = 400  # The fit inverts a matrix of six times this size.
_BYTES_PER_RAY = 100  # Up to six slopes, twice while they are joined, and the padded transforms of the filter.
_BYTES_PER_VOXEL = 80  # The vectors of conjugate gradients, on a grid that may be twice the field of view.
_BYTES_PER_KNOT_AND_FITTED_VIEW = 6 * 6 * 8
_LEAST_ARC = 0.95 * np.pi  # Half a turn, less its last step.


class MotionSettings(Strict):
    knots_per_turn: int = Field(6, ge=1, le=32, description="More follow a faster motion")
    anchor: Literal["mean", "first"] = Field("mean", description="The pose in which the result shows the object")


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion(Step):
    name = "motion"
    Settings = MotionSettings

    poses: np.ndarray | None = None  # (view, 6): the object's shift in mm along x, y, z, and its rotation in radians

    @classmethod
    def memory_mb(cls, scan: Scan, settings: MotionSettings) -> float:
        geometry, (_, views, rows, columns) = scan.geometry, scan.shape
        factor, (height, width) = max(1, round(columns / FINE_COLUMNS)), geometry.pixel_at_axis_mm
        merged_rows = np.clip(factor * width / height, 1, rows)
        turns = max(1.0, float(Orbit.of(geometry).spacing.sum()) / (2 * np.pi))
        fitted_views = min(views, turns * max(2 * columns / factor, 8 * settings.knots_per_turn))
        rays = fitted_views * rows / merged_rows * columns / factor
        voxels = (rows + np.ptp(geometry.z_mm) / height) / merged_rows * (columns / factor) ** 2
        knots = min(settings.knots_per_turn * turns, MOST_KNOTS)
        splines = knots * (_BYTES_PER_KNOT_AND_FITTED_VIEW * fitted_views + 8 * views)
        return float(_BYTES_PER_RAY * rays + _BYTES_PER_VOXEL * voxels + splines) / MB

    @classmethod
    def fit(cls, fitting: Fitting, settings: MotionSettings) -> Self:
        from polytomo.corrections.motion_fit import fit_poses  # It loads torch.

        scan, views = fitting.scan, fitting.views
        orbit = Orbit.of(fitting.found.geometry(scan)[views])
        if len(views) < _LEAST_VIEWS or orbit.arc < _LEAST_ARC or scan.shape[3] < _LEAST_COLUMNS:
            warning = f"Motion is not corrected: that needs half a turn, of at least {_LEAST_VIEWS} views."
            return cls(report=_report(np.zeros((1, 6))), warnings=[warning])
        poses = fit_poses(fitting, orbit, settings.knots_per_turn, FINE_COLUMNS, MOST_KNOTS)
        poses -= poses[views.min()] if settings.anchor == "first" else poses[views].mean(axis=0)
        return cls(report=_report(poses), poses=poses if poses.any() else None)

    def apply_to_geometry(self, geometry: Geometry) -> Geometry:
        return geometry if self.poses is None else following(geometry, self.poses)


STEP = Motion


def _report(poses: np.ndarray) -> dict[str, Any]:
    """Gives the motion's ranges along z, y and x, the order of every other triple."""
    shift, rotation = np.ptp(poses[:, 2::-1], axis=0), np.degrees(np.ptp(poses[:, :2:-1], axis=0))
    return {"shift_range_mm": shift.tolist(), "turn_range_deg": rotation.tolist()}
