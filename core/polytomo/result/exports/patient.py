"""Where the scanner's axes point in the patient."""

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError, unknown
from polytomo.result.reader import Result

_LEFT, _BACK, _HEAD = np.eye(3)

# What goes into the gantry first points along +z. What lies on the table points along +y.
_LEADING = {"HF": _HEAD, "FF": -_HEAD, "LF": _LEFT, "RF": -_LEFT, "AF": -_BACK, "PF": _BACK}
_DOWN = {"S": _BACK, "P": -_BACK, "DL": _LEFT, "DR": -_LEFT}
POSITIONS = {
    first + side: np.stack([np.cross(down, leading), down, leading], axis=1)
    for first, leading in _LEADING.items()
    for side, down in _DOWN.items()
    if not down @ leading
}


def patient_position(result: Result) -> str:
    own = result.attributes.keys()
    if result.outer is None and "subject" not in own and {"channels", "provenance"} <= own:
        raise InputError(
            "This image was taken out of its result, which alone says how the patient lay. Export the result itself, "
            "and name the image with --image."
        )
    position = str(result.subject.get("position") or "HFS").upper()
    if position not in POSITIONS:
        raise InputError(unknown("patient position", position, POSITIONS))
    return position


def voxels_to_patient(result: Result) -> NDArray[np.float64]:
    """The 4 x 4 matrix from an index (x, y, z) to DICOM's patient coordinates (left, posterior, head) in mm."""
    rotation, affine = POSITIONS[patient_position(result)], np.eye(4)
    affine[:3, :3] = rotation * result.grid.voxel_mm[::-1]
    affine[:3, 3] = rotation @ result.grid.origin_mm[::-1]
    return affine + 0.0  # no negative zeros
