"""The DICOM attributes that all of a result's images share: patient, study, frame of reference and equipment."""

from contextlib import suppress
from datetime import datetime
from typing import Any

from pydicom import Dataset
from pydicom.uid import CTImageStorage

from polytomo.errors import InputError
from polytomo.result.checksums import digest
from polytomo.result.exports.deidentify import is_deidentified
from polytomo.result.exports.dicom.elements import LONG_STRING, clean, coded, item, text, uid
from polytomo.result.exports.patient import patient_position
from polytomo.result.reader import Result
from polytomo.scan.subject import NAME_GROUPS, dicom_value

# The descriptions and comments that stay are Polytomo's own words, cleaned of the subject's.
_PROFILES = [
    ("113100", "DCM", "Basic Application Confidentiality Profile"),
    ("113105", "DCM", "Clean Descriptors Option"),
]


def study_attributes(result: Result) -> Dataset:
    """Results of one scan share a study and a frame of reference, so that viewers lay them over each other."""
    subject = result.subject
    provenance = result.attributes.get("provenance") or {}
    scan = provenance.get("scan_checksum") or digest(result.attributes), subject.get("patient_id")
    study_uid = dicom_value(subject, "study_uid") or uid(*scan, "study")
    return item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=CTImageStorage,
        **_patient(subject, study_uid),
        **_laterality(subject),
        **(_confidentiality() if is_deidentified(result) else {}),
        StudyInstanceUID=study_uid,
        StudyDate=dicom_value(subject, "study_date"),
        StudyTime=dicom_value(subject, "study_time"),
        StudyDescription=text(subject.get("study_description")) or None,
        StudyID=digest(study_uid)[:8].upper(),
        AccessionNumber=dicom_value(subject, "accession_number"),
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


def _patient(subject: dict[str, Any], study_uid: str) -> dict[str, Any]:
    """Return the patient's attributes. The ID is never empty, since an archive files all empty IDs under one person.

    A result may be older than the check of its scan's subject, so a name that does not fit is shortened.
    """
    groups = clean(subject.get("patient_name")).split("=")[:NAME_GROUPS]
    name = "=".join(group[:LONG_STRING] for group in groups)
    return {
        "PatientName": name,
        "PatientID": dicom_value(subject, "patient_id") or f"SCAN-{digest([study_uid, name])[:16].upper()}",
        "PatientBirthDate": dicom_value(subject, "birth_date"),
        "PatientSex": dicom_value(subject, "sex"),
    }


def _confidentiality() -> dict[str, Any]:
    return {
        "PatientIdentityRemoved": "YES",
        "DeidentificationMethodCodeSequence": [coded(profile)[0] for profile in _PROFILES],
        "LongitudinalTemporalInformationModified": "REMOVED",
        "BurnedInAnnotation": "NO",
    }


def _laterality(subject: dict[str, Any]) -> dict[str, str]:
    """Return the side. It is empty, which means unknown, where an older result states one that is not plain."""
    side = ""
    with suppress(InputError):
        side = dicom_value(subject, "laterality")
    return {"ImageLaterality" if side in ("B", "U") else "Laterality": side}
