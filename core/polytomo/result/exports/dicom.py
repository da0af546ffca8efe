"""DICOM CT images: one derived series a channel, in HU (or mg/mL for material maps)."""

import io
import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import UID, CTImageStorage, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from polytomo.errors import InputError
from polytomo.result.exports.patient import patient_position, voxels_to_patient
from polytomo.result.hounsfield import hounsfield_doubts, to_hounsfield, water_per_mm
from polytomo.result.reader import Result

_EMPTY = (  # required, and not known
    "PatientBirthDate",
    "PatientSex",
    "ReferringPhysicianName",
    "AccessionNumber",
    "StudyID",
    "StudyDate",
    "StudyTime",
    "PositionReferenceIndicator",
    "AcquisitionNumber",
)
_LARGEST = np.iinfo(np.int16).max


class DicomStudy:
    """Checks everything when it is made, and writes nothing until its files are taken."""

    def __init__(self, image: Result) -> None:
        self._image = image
        self._water = None if image.unit == "mg/mL" else water_per_mm(image)
        self._affine = voxels_to_patient(image)
        self._shared = _subject(image) | _equipment(image) | self._frame()

    def files(self) -> Iterator[tuple[str, Iterable[bytes]]]:
        for channel in range(self._image.channels):
            slope, series = self._series(channel)
            for index, values in enumerate(self._values(channel)):
                name = f"series{series['SeriesNumber']:03d}/slice{index + 1:05d}.dcm"
                yield name, [_encode(self._shared | series | self._instance(index), np.rint(values / slope))]

    def _values(self, channel: int) -> Iterator[NDArray[np.floating]]:
        planes = (plane.astype(float) for plane in self._image.slices(channel))
        return planes if self._water is None else (to_hounsfield(plane, self._water[channel]) for plane in planes)

    def _frame(self) -> dict[str, Any]:
        (_, ny, nx), (dz, dy, dx) = self._image.grid.shape, self._image.grid.voxel_mm
        if max(ny, nx) >= 2**16 or ny * nx >= 2**31:
            raise InputError(f"A slice of {ny} x {nx} voxels is too large for DICOM.")
        return {
            "ImageOrientationPatient": _decimals(*self._affine[:3, 0] / dx, *self._affine[:3, 1] / dy),
            "PixelSpacing": _decimals(dy, dx),
            "SliceThickness": _decimals(dz),
            "SpacingBetweenSlices": _decimals(dz),
            "Rows": ny,
            "Columns": nx,
        }

    def _series(self, channel: int) -> tuple[float, dict[str, Any]]:
        """The step is 1 HU, or as many as keep the brightest metal within 16 bits; one for the whole series."""
        extreme = max(float(np.abs(values).max()) for values in self._values(channel))
        if self._water is None:
            slope, kind, window = (
                2.0 ** math.ceil(math.log2(max(extreme, 1) / _LARGEST)),
                "MGML",
                (extreme / 2, extreme),
            )
        else:
            slope, kind, window = max(1, math.ceil(extreme / _LARGEST)), "HU", (300, 2000)
        method = self._image.attributes.get("method") or "reconstruction"
        (step,) = _decimals(slope)
        return float(step), {
            "SeriesInstanceUID": generate_uid(None),
            "SeriesNumber": self._image.bins[channel] + 1,
            "SeriesDescription": _text(f"Polytomo {method}, {self._image.channel_names[channel]}"),
            "RescaleIntercept": "0",
            "RescaleSlope": step,
            "RescaleType": kind,
            "WindowCenter": _decimals(window[0]),
            "WindowWidth": _decimals(max(window[1], 1)),
        }

    def _instance(self, index: int) -> dict[str, Any]:
        return {
            "SOPInstanceUID": generate_uid(None),
            "InstanceNumber": index + 1,
            "ImagePositionPatient": _decimals(*(self._affine @ [0, 0, index, 1])[:3]),
            "SliceLocation": _decimals(self._image.grid.coordinates(0)[index]),
        }


def _subject(image: Result) -> dict[str, Any]:
    """Results of one scan share a study and a frame of reference, so that viewers lay them over each other."""
    subject = image.subject
    checksum = (image.attributes.get("provenance") or {}).get("scan_checksum")
    seed = [str(checksum), str(subject.get("patient_id"))] if checksum else None
    study = subject.get("study_uid") or generate_uid(entropy_srcs=seed and [*seed, "study"])
    if not UID(study, validation_mode=0).is_valid:
        raise InputError("The subject's study_uid is not a DICOM UID: numbers joined by dots, 64 characters at most.")
    side = str(subject.get("laterality") or "")[:1].upper()
    return {
        "PatientName": _text(subject.get("patient_name")),
        "PatientID": _text(subject.get("patient_id")),
        "PatientPosition": patient_position(image),
        "StudyInstanceUID": study,
        "FrameOfReferenceUID": generate_uid(entropy_srcs=seed and [*seed, "frame"]),
        **({"ImageLaterality": side} if side in ("B", "U") else {"Laterality": side if side in ("L", "R") else ""}),
    }


def _equipment(image: Result) -> dict[str, Any]:
    now, kvp = datetime.now(), (image.energies.spectrum or {}).get("kvp")
    return dict.fromkeys(_EMPTY, "") | {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": CTImageStorage,
        "Modality": "CT",
        "Manufacturer": "Polytomo",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
        "ImageComments": " ".join(["Research software, not a medical device.", *hounsfield_doubts(image)]),
        "ContentDate": now.strftime("%Y%m%d"),
        "ContentTime": now.strftime("%H%M%S"),
        "KVP": _decimals(kvp) if kvp else "",
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
    }


def _encode(elements: dict[str, Any], stored: NDArray[np.floating]) -> bytes:
    dataset = Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    dataset.add_new("PixelData", "OW", stored.clip(-_LARGEST, _LARGEST).astype("<i2").tobytes())
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    file = io.BytesIO()
    dataset.save_as(file, enforce_file_format=True)
    return file.getvalue()


def _decimals(*numbers: float) -> list[str]:
    """A decimal string holds 16 characters at most, which pydicom does not see to."""
    return [format_number_as_ds(round(float(number), 12)) for number in numbers]


def _text(value: object) -> str:
    """One value of at most 64 bytes. A backslash would start a second."""
    cleaned = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in str(value or ""))
    return cleaned.encode()[:64].decode(errors="ignore")
