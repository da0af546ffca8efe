"""Reads projections from DICOM images: a file per view, or files of many frames, as C-arms write them.

The geometry comes from the standard's X-ray positioner attributes. Makers' private attributes are not read.
"""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.filenames import in_view_order, span
from polytomo.importers.source import Frames, Request, Source
from polytomo.importers.stack import Stack, decoding

if TYPE_CHECKING:
    from pydicom import Dataset

DICOMS = (".dcm", ".dicom", ".ima")
_PREAMBLE_BYTES = 128
_CT_PD_ANGLE = 0x7031_1001  # the private attribute in which DICOM-CT-PD files hold a view's angle
_NOT_APPLIED = (
    "PositionerSecondaryAngle",
    "PositionerSecondaryAngleIncrement",
    "DetectorPrimaryAngle",
    "DetectorSecondaryAngle",
    "FieldOfViewOrigin",
    "FieldOfViewRotation",
    "FieldOfViewHorizontalFlip",
    "TableLongitudinalIncrement",
    "TableLateralIncrement",
    "TableVerticalIncrement",
    "PatientOrientation",
    "PatientPosition",
    "ShutterShape",
    "GantryAngle",
    "RadiationMachineSAD",
    "RTImageSID",
    "ImagePlanePixelSpacing",
    "XRayImageReceptorTranslation",
)


def is_dicom(path: Path) -> bool:
    """Whether this is a DICOM image. Scanners often name one by a number or a UID, with no suffix."""
    if path.suffix.lower() in DICOMS:
        return True
    if not path.is_file() or path.suffix[1:].isalpha() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return file.read(_PREAMBLE_BYTES + 4).endswith(b"DICM")


def read_dicom(paths: list[Path], request: Request) -> Source:
    headers = {path: _header(path) for path in paths}
    _check_one_series(headers)
    paths, uneven = _in_order(headers, request)
    ordered = [headers[path] for path in paths]
    stack = _stack(paths, ordered)
    array = stack[0, :, :] if stack.shape[0] == 1 else stack
    frames = Frames.of(array, span(paths), request.settings.get("axes"))
    source = Source(paths[0].name, frames, files=[path.name for path in paths], uneven=uneven)
    source.notes.append(f"{span(paths)}: {stack.shape[0]} DICOM frames of {stack.shape[1]} × {stack.shape[2]} pixels.")
    with decoding(paths[0]):
        _check_projections(ordered[0], source.name, request)
        _state_geometry(source, ordered, request)
        source.not_applied += _not_applied(ordered)
    return source


def dicom_frames(paths: list[Path]) -> Stack:
    """All frames of these files, as (frame, row, column)."""
    return _stack(paths, [_header(path) for path in paths])


def _header(path: Path) -> "Dataset":
    import pydicom

    with decoding(path):
        header = pydicom.dcmread(path, stop_before_pixels=True)
        if "Rows" not in header or header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path.name} holds no grey image, but a projection has one value per pixel.")
    return header


def _stack(paths: list[Path], headers: list["Dataset"]) -> Stack:
    from pydicom.pixels import apply_modality_lut, pixel_array

    frames = [(at, frame) for at, header in enumerate(headers) for frame in range(_frame_count(header))]
    rescaled = any(map(_is_rescaled, headers))

    def read(number: int) -> np.ndarray:
        at, frame = frames[number]
        with decoding(paths[at]):
            stored = pixel_array(paths[at], index=frame)
            return apply_modality_lut(stored, headers[at]).astype(np.float32) if rescaled else stored

    return Stack.of((len(frames),), read, lambda number: paths[frames[number][0]].name)


def _frame_count(header: "Dataset") -> int:
    return int(header.get("NumberOfFrames") or 1)


def _is_rescaled(header: "Dataset") -> bool:
    slope, intercept = header.get("RescaleSlope") or 1, header.get("RescaleIntercept") or 0
    return "ModalityLUTSequence" in header or (slope, intercept) != (1, 0)


def _check_one_series(headers: dict[Path, "Dataset"]) -> None:
    """Scripts often give each file a series of its own, so only series of several files count."""
    series = {header.get("SeriesInstanceUID"): path.name for path, header in reversed(headers.items())}
    if 1 < len(series) < len(headers):
        first, second, *_ = series.values()
        raise InputError(
            f"The DICOM files belong to {len(series)} series, such as those of {first} and {second}. "
            "Name the projections with a pattern, or give each series a folder."
        )


def _in_order(headers: dict[Path, "Dataset"], request: Request) -> tuple[list[Path], str | None]:
    """Sort the files by InstanceNumber, or by name if that does not tell them apart. Also say where one is lost."""
    numbers = {int(n): path for path, header in headers.items() if (n := header.get("InstanceNumber")) is not None}
    if len(numbers) < len(headers) or "order" in request.settings:
        return in_view_order(list(headers), request.settings.get("order"))
    pairs = list(pairwise(sorted(numbers)))
    step = min((later - earlier for earlier, later in pairs), default=1)
    gaps = (f"InstanceNumber jumps from {earlier} to {later}" for earlier, later in pairs if later - earlier > step)
    return [numbers[number] for number in sorted(numbers)], next(gaps, None)


def _check_projections(header: "Dataset", name: str, request: Request) -> None:
    if "AXIAL" in header.get("ImageType", ()) and "ImagePositionPatient" in header and _CT_PD_ANGLE not in header:
        raise InputError(f"{name} is a reconstructed slice, not a projection.")
    relationship = header.get("PixelIntensityRelationship")
    if relationship in ("LOG", "DISP") and "signal" not in request.settings and "ModalityLUTSequence" not in header:
        raise InputError(
            f"{name} has PixelIntensityRelationship={relationship}, so its values are not proportional to the "
            "intensity. Export linear images, or say what the values are with --set signal=."
        )


def _state_geometry(source: Source, headers: list["Dataset"], request: Request) -> None:
    def shared(key: str, keyword: str) -> Any:
        values = [header.get(keyword) for header in headers]
        if key in request.settings or not all(values):
            return np.array(values[0], np.float64).tolist() if values[0] else None
        if not np.allclose(np.array(values, np.float64), np.array(values[0], np.float64), rtol=1e-3):
            raise InputError(f"{keyword} differs between the DICOM files. Give --set {key}=, or poses as vectors=.")
        return np.array(values[0], np.float64).tolist()

    to_axis = "DistanceSourceToIsocenter" if "DistanceSourceToIsocenter" in headers[0] else "DistanceSourceToPatient"
    keywords = {
        "geometry.source_axis_mm": to_axis,
        "geometry.source_detector_mm": "DistanceSourceToDetector",
        "geometry.detector.pixel_mm": "ImagerPixelSpacing",
    }
    source.state({key: shared(key, keyword) for key, keyword in keywords.items()})
    if "geometry.source_detector_mm" in source.stated:
        source.assumed["geometry.beam"] = "cone"
    angles = _positioner_angles(headers)
    if angles is not None and request.settings.keys() & {"angles_deg", "vectors"}:
        source.not_applied.append("PositionerPrimaryAngle")
    elif angles is not None:
        # The angle is the detector's, from the patient's front. The image is as seen from the detector, head up.
        source.state({"angles_deg": angles + 180, "angle_unit": "deg", "flip": ("rows", "columns")})
        source.notes.append("angles_deg: PositionerPrimaryAngle plus 180°, which is where the source is.")


def _positioner_angles(headers: list["Dataset"]) -> np.ndarray | None:
    """Each frame's primary angle. One increment is the step per frame; several are each frame's offset."""
    angles = []
    for header in headers:
        start, increments = header.get("PositionerPrimaryAngle"), header.get("PositionerPrimaryAngleIncrement")
        if start is None:
            return None
        offsets = np.atleast_1d(np.array(increments or 0, np.float64))
        offsets = offsets * np.arange(_frame_count(header)) if offsets.size == 1 else offsets
        angles.append(float(start) + offsets)
    return every if np.ptp(every := np.concatenate(angles)) else None


def _not_applied(headers: list["Dataset"]) -> list[str]:
    first = headers[0]
    keywords = [*_NOT_APPLIED, *(() if "ImagerPixelSpacing" in first else ("PixelSpacing",))]
    values = {key: next(filter(_is_set, (header.get(key) for header in headers)), None) for key in keywords}
    found = [f"{key}={str(value)[:40]}" for key, value in values.items() if value is not None]
    others = {
        "that 0 is white (MONOCHROME1)": first.get("PhotometricInterpretation") == "MONOCHROME1",
        "the geometry in its functional groups": "PerFrameFunctionalGroupsSequence" in first,
        "the geometry in DICOM-CT-PD's private attributes": _CT_PD_ANGLE in first,
    }
    return found + [statement for statement, holds in others.items() if holds]


def _is_set(value: Any) -> bool:
    return value not in (None, "", "NO") and any(part != 0 for part in np.atleast_1d(value))
