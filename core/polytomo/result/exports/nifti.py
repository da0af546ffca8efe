"""One NIfTI file: (x, y, z), with the channels as a fourth axis if there are several."""

import io
from collections.abc import Iterator
from itertools import chain

import nibabel
import numpy as np

from polytomo.result.exports.patient import voxels_to_patient
from polytomo.result.reader import Result

_TO_RIGHT_FRONT_HEAD = np.diag([-1.0, -1.0, 1.0, 1.0])


def nifti_parts(image: Result) -> Iterator[bytes]:
    planes = (plane for channel in range(image.channels) for plane in image.slices(channel))
    return chain([_header(image)], (plane.astype("<f4").tobytes() for plane in planes))


def _header(image: Result) -> bytes:
    shape = image.grid.shape[::-1] + ((image.channels,) if image.channels > 1 else ())
    kind = nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype("<f4")
    affine = _TO_RIGHT_FRONT_HEAD @ voxels_to_patient(image)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = f"Polytomo, {image.unit}"
    file = io.BytesIO()
    header.write_to(file)
    return file.getvalue()
