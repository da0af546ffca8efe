"""What DICOM's standard attributes state about projections: their exposure, their geometry and the patient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.source import FITTED_DEGREES, Request, Source
from polytomo.scan.subject import dicom_value

if TYPE_CHECKING:
    from pydicom import DataElement, Dataset

CT_PD_ANGLE = 0x7031_1001  # the private attribute in which DICOM-CT-PD files hold a view's angle
# The attributes that state each quantity, the most exact first, with their factors to ms, mA and mAs.
_PULSE = {"AveragePulseWidth": 1, "FrameAcquisitionDuration": 1}
_TIME = {"ExposureTimeInms": 1, "ExposureTimeInuS": 1e-3, "ExposureTime": 1}
_CURRENT = {"XRayTubeCurrentInmA": 1, "XRayTubeCurrentInuA": 1e-3, "XRayTubeCurrent": 1}
_TOTAL = {"ExposureInmAs": 1, "ExposureInuAs": 1e-3, "Exposure": 1}
_SUBJECT = {
    "patient_id": "PatientID",
    "patient_name": "PatientName",
    "birth_date": "PatientBirthDate",
    "sex": "PatientSex",
    "study_uid": "StudyInstanceUID",
    "study_date": "StudyDate",
    "study_time": "StudyTime",
    "study_description": "StudyDescription",
    "accession_number": "AccessionNumber",
    "position": "PatientPosition",
}
_TURN_DEG = {"S": 0, "P": 180, "DL": 90, "DR": -90}  # from the patient's frame to the table's, by the side lain on
_TILTS = (
    "PositionerSecondaryAngle",
    "PositionerSecondaryAngleIncrement",
    "DetectorPrimaryAngle",
    "DetectorSecondaryAngle",
)
_TABLE_MOVEMENTS = ("TableLongitudinalIncrement", "TableLateralIncrement", "TableVerticalIncrement")
_TABLE_POSITIONS = ("TableTopLongitudinalPosition", "TableTopLateralPosition", "TableTopVerticalPosition")
_NOT_APPLIED = (
    "FieldOfViewOrigin",
    "ShutterShape",
    "GantryAngle",
    "RadiationMachineSAD",
    "RTImageSID",
    "ImagePlanePixelSpacing",
)


def frame_count(header: "Dataset") -> int:
    return int(header.get("NumberOfFrames") or 1)


@dataclass(frozen=True)
class Frame:
    """One frame's attributes: those of its functional groups, over those of its file."""

    grouped: Mapping[str, "DataElement"]
    header: "Dataset"

    def get(self, keyword: str) -> Any:
        return self.grouped[keyword].value if keyword in self.grouped else self.header.get(keyword)


def frame_attributes(header: "Dataset") -> list[Frame]:
    def within(groups: Sequence["Dataset"]) -> dict[str, "DataElement"]:
        return {element.keyword: element for group in groups for element in group.iterall()}

    shared = within(header.get("SharedFunctionalGroupsSequence", ()))
    per_frame = header.get("PerFrameFunctionalGroupsSequence", ())
    return [Frame(shared | within(per_frame[at : at + 1]), header) for at in range(frame_count(header))]


def exposure_of(frames: Sequence[Frame]) -> dict[str, np.ndarray]:
    """Return each frame's exposure. A file of many frames states its time and its mAs as sums over all of them."""

    def stated(factors: Mapping[str, float]) -> np.ndarray:
        known = ([float(frame.get(key)) * factors[key] for key in factors if frame.get(key)] for frame in frames)
        return np.array([values[0] if values else np.nan for values in known])

    counts = np.nan_to_num(stated({"NumberOfFrames": 1}), nan=1)
    pulse = stated(_PULSE)
    time = np.where(np.isnan(pulse), stated(_TIME) / counts, pulse)
    current = stated(_CURRENT)
    total = np.where(np.isnan(time * current), stated(_TOTAL) / counts, time * current / 1000)
    return {"time": time, "current": current, "total": total, "kvp": stated({"KVP": 1})}


def state_subject(source: Source, headers: Sequence["Dataset"], request: Request) -> None:
    """Keep the patient and the study, unless the settings name another patient."""
    subject = {key: str(headers[0].get(keyword) or "").strip() for key, keyword in _SUBJECT.items()}
    subject["laterality"] = headers[0].get("ImageLaterality") or headers[0].get("Laterality")
    names = ("patient_id", "patient_name")
    if any(request.settings.get(f"subject.{key}", subject[key]) != subject[key] != "" for key in names):
        subject = {key: subject[key] for key in ("position", "laterality")}
        source.not_applied.append("its patient and study, since the settings name another patient")
    elif any(len({str(header.get(_SUBJECT[key]) or "") for header in headers}) > 1 for key in names):
        raise InputError("The DICOM files are of several patients. Give each patient's projections a folder.")
    for key in sorted(subject.keys() - {*names, "position"}):
        try:
            dicom_value(subject, key)
        except InputError:  # Programs that hide a patient leave such values as a birth date of 00000000.
            del subject[key]
            source.not_applied.append(f"its {key}, which is not valid DICOM")
    source.state({f"subject.{key}": value or None for key, value in subject.items()})


def state_geometry(source: Source, headers: Sequence["Dataset"], frames: Sequence[Frame], request: Request) -> None:
    def shared(key: str, keyword: str) -> Any:
        values = [frame.get(keyword) for frame in frames]
        if key in request.settings or not all(values):
            return np.array(values[0], np.float64).tolist() if values[0] else None
        if not np.allclose(np.array(values, np.float64), np.array(values[0], np.float64), rtol=1e-3):
            raise InputError(f"{keyword} differs between the DICOM files. Give --set {key}=, or poses as vectors=.")
        return np.array(values[0], np.float64).tolist()

    to_axis = "DistanceSourceToIsocenter" if frames[0].get("DistanceSourceToIsocenter") else "DistanceSourceToPatient"
    keywords = {
        "geometry.source_axis_mm": to_axis,
        "geometry.source_detector_mm": "DistanceSourceToDetector",
        "geometry.detector.pixel_mm": "ImagerPixelSpacing",
    }
    source.state({key: shared(key, keyword) for key, keyword in keywords.items()})
    if "geometry.source_detector_mm" in source.stated:
        source.assumed["geometry.beam"] = "cone"
    angles = _positioner_angles(headers, frames)
    if angles is not None and request.settings.keys() & {"angles_deg", "vectors"}:
        source.not_applied.append("PositionerPrimaryAngle")
    elif angles is not None:
        _state_c_arm(source, angles, request)
    _name_the_rest(source, frames)
    if CT_PD_ANGLE in headers[0]:
        source.not_applied.append("the geometry in DICOM-CT-PD's private attributes")


def _positioner_angles(headers: Sequence["Dataset"], frames: Sequence[Frame]) -> np.ndarray | None:
    """Return each frame's primary angle. One increment is the step per frame; several are each frame's offset."""
    starts = [frame.get("PositionerPrimaryAngle") for frame in frames]
    if None in starts:
        return None
    offsets = []
    for header in headers:
        increments = np.atleast_1d(np.array(header.get("PositionerPrimaryAngleIncrement") or 0, np.float64))
        offsets.append(increments * np.arange(frame_count(header)) if increments.size == 1 else increments)
    angles = np.array(starts, np.float64) + np.concatenate(offsets)
    return angles if np.ptp(angles) else None


def _state_c_arm(source: Source, angles: np.ndarray, request: Request) -> None:
    """Turn a C-arm's angles from the patient's frame into the table's, so that exports place the patient rightly.

    The angle is the detector's, from the patient's front. The image is as seen from the detector, head up.
    """
    position = request.settings.get("subject.position", source.stated.get("subject.position", "HFS"))
    if position[:2] not in ("HF", "FF") or position[2:] not in _TURN_DEG:
        raise InputError(
            "A C-arm's angles turn about the patient's long axis, but this patient lies across the table. "
            "Add --set subject.position=HFS, which keeps the patient's own frame."
        )
    turn = 180 + _TURN_DEG[position[2:]]
    flip = ("rows", "columns") if position.startswith("HF") else ("angles",)
    source.state({"angles_deg": angles + turn, "angle_unit": "deg", "flip": flip})
    source.notes.append(f"angles_deg: PositionerPrimaryAngle plus {turn}°, which is where the source is.")


def _name_the_rest(source: Source, frames: Sequence[Frame]) -> None:
    """Record the geometry that the scan will not hold, and which of it would change the values."""
    first = frames[0]

    def numbers(keyword: str) -> np.ndarray:
        values = {id(value): value for frame in frames if (value := frame.get(keyword)) not in (None, "")}
        return np.concatenate([np.ravel(np.array(value, np.float64)) for value in values.values()] or [np.zeros(1)])

    for keyword in _TILTS:
        if degrees := np.abs(numbers(keyword)).max():
            source.cannot_apply(keyword, f"{keyword}={degrees:g}", "vectors", matters=degrees > FITTED_DEGREES)
    travels = {keyword: np.abs(numbers(keyword)).max() for keyword in _TABLE_MOVEMENTS}
    travels |= {keyword: np.ptp(numbers(keyword)) for keyword in _TABLE_POSITIONS}
    for keyword, mm in travels.items():
        if mm:
            source.cannot_apply(keyword, f"{keyword}, by which the table moves", "z_mm", "vectors", shift_mm=mm)
    keyword = "XRayImageReceptorTranslation"
    if mm := np.abs(numbers(keyword)[:2]).max():
        source.cannot_apply(
            keyword, f"{keyword}={first.get(keyword)}", "geometry.detector.offset_mm", "vectors", shift_mm=mm
        )

    orientation = list(first.get("PatientOrientation") or ())
    if orientation and not orientation[-1].startswith("F"):
        source.cannot_apply(
            "PatientOrientation", f"PatientOrientation={orientation}", "flip", matters="flip" in source.stated
        )
    for keyword in ("FieldOfViewRotation", "FieldOfViewHorizontalFlip"):
        if _is_set(first.get(keyword)):
            source.cannot_apply(keyword, f"{keyword}={first.get(keyword)}", "flip", "axes", matters=not orientation)
    keywords = [*_NOT_APPLIED, *(() if first.get("ImagerPixelSpacing") else ("PixelSpacing",))]
    source.not_applied += [f"{key}={str(first.get(key))[:40]}" for key in keywords if _is_set(first.get(key))]


def _is_set(value: Any) -> bool:
    return value not in (None, "", "NO") and any(part != 0 for part in np.atleast_1d(value))
