"""The DICOM attributes that all of a result's images share: patient, study, frame of reference and equipment."""

import re
from collections.abc import Callable
from datetime import date, datetime, time
from typing import Any

from pydicom import Dataset
from pydicom.uid import UID, CTImageStorage

from polytomo.errors import InputError
from polytomo.result.checksums import digest
from polytomo.result.exports.dicom.elements import LONG_STRING, SHORT_STRING, clean, item, text, uid
from polytomo.result.exports.patient import patient_position
from polytomo.result.reader import Result

_SEXES = {"": "", "M": "M", "MALE": "M", "F": "F", "FEMALE": "F", "O": "O", "OTHER": "O"}
_NAME_GROUPS = 3  # alphabetic, ideographic and phonetic, joined by =


def study_attributes(result: Result) -> Dataset:
    """Results of one scan share a study and a frame of reference, so that viewers lay them over each other."""
    subject, provenance = result.subject, result.attributes.get("provenance") or {}
    scan = provenance.get("scan_checksum") or digest(result.attributes), subject.get("patient_id")
    study_uid = subject.get("study_uid") or uid(*scan, "study")
    if not UID(study_uid, validation_mode=0).is_valid:
        raise InputError("The subject's study_uid is not a DICOM UID: numbers joined by dots, 64 characters at most.")
    return item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=CTImageStorage,
        **_patient(subject),
        StudyInstanceUID=study_uid,
        StudyDate=_formatted(subject, "study_date", _date, "a date as YYYYMMDD"),
        StudyTime=_formatted(subject, "study_time", _time, "a time as HHMMSS"),
        StudyDescription=text(subject.get("study_description")) or None,
        StudyID=digest(study_uid)[:8].upper(),
        AccessionNumber=_identifier(subject, "accession_number", SHORT_STRING),
        ReferringPhysicianName="",
        FrameOfReferenceUID=uid(*scan, "frame"),
        PositionReferenceIndicator="",
        PatientPosition=patient_position(result),
        Modality="CT",
        Manufacturer="Polytomo",
        SoftwareVersions=text(provenance.get("version")) or None,
        AcquisitionNumber="",
    )


def creation_time(image: Result) -> datetime | None:
    """Return when the image was reconstructed, in the local time of that host, if the image says."""
    created = image.attributes.get("created")
    return datetime.fromisoformat(created) if created else None


def _patient(subject: dict[str, Any]) -> dict[str, Any]:
    groups = clean(subject.get("patient_name")).split("=")[:_NAME_GROUPS]
    side = str(subject.get("laterality") or "")[:1].upper()
    return {
        "PatientName": "=".join(group[:LONG_STRING] for group in groups),
        "PatientID": _identifier(subject, "patient_id", LONG_STRING),
        "PatientBirthDate": _formatted(subject, "birth_date", _date, "a date as YYYYMMDD"),
        "PatientSex": _formatted(subject, "sex", lambda sex: _SEXES[sex.upper()], "M, F or O"),
        **({"ImageLaterality": side} if side in ("B", "U") else {"Laterality": side if side in ("L", "R") else ""}),
    }


def _identifier(subject: dict[str, Any], key: str, most: int) -> str:
    """An identifier is never shortened or cleaned, since the images could then be filed under another's."""
    value = str(subject.get(key) or "").strip()
    if len(value) > most or clean(value) != value:
        raise InputError(
            f"The subject's {key} does not fit DICOM, which allows {most} characters and no backslash or line break."
        )
    return value


def _formatted(subject: dict[str, Any], key: str, convert: Callable[[str], str], form: str) -> str:
    """The value in DICOM's form, or nothing if it is absent. The message never shows a subject's data."""
    value = str(subject.get(key) or "").strip()
    try:
        return value and convert(value)
    except (ValueError, KeyError):
        raise InputError(f"The subject's {key} is not {form}, which DICOM needs.") from None


def _date(value: str) -> str:
    return date.fromisoformat(value).isoformat().replace("-", "")


def _time(value: str) -> str:
    if not re.fullmatch(r"\d\d(:?\d\d(:?\d\d(\.\d{1,6})?)?)?", value):
        raise ValueError(value)
    time.fromisoformat(value)
    return value.replace(":", "")
