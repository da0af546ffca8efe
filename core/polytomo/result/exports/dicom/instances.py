"""Encodes the images of a series. What they share is encoded once, since that takes longer than a slice's pixels."""

import struct
from dataclasses import dataclass
from itertools import pairwise

from pydicom import Dataset
from pydicom.datadict import dictionary_VR
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_dataset
from pydicom.tag import BaseTag, Tag
from pydicom.uid import PYDICOM_IMPLEMENTATION_UID, ExplicitVRLittleEndian

from polytomo.result.exports.dicom.elements import item

_PREAMBLE = bytes(128) + b"DICM"
_GROUP_LENGTH = Tag("FileMetaInformationGroupLength")
_STORED_UID = Tag("MediaStorageSOPInstanceUID")
_OWN = [Tag(name) for name in ("SOPInstanceUID", "InstanceNumber", "ImagePositionPatient", "SliceLocation")]
_PIXELS = Tag("PixelData")
_VRS = {tag: dictionary_VR(tag) for tag in (_GROUP_LENGTH, _STORED_UID, *_OWN)} | {_PIXELS: "OW"}


class Template:
    """A data set in little endian, with gaps for the elements that differ from image to image."""

    def __init__(self, shared: Dataset, gaps: list[BaseTag], implicit: bool) -> None:
        self._gaps = gaps
        self._implicit = implicit
        self._runs = []
        for start, stop in pairwise([None, *gaps, None]):
            run = DicomBytesIO()
            run.is_little_endian = True
            run.is_implicit_VR = implicit
            write_dataset(run, shared[start:stop], shared.get("SpecificCharacterSet", "ISO_IR 6"))
            self._runs.append(run.getvalue())

    def fill(self, *values: bytes) -> bytes:
        """Return the encoded data set, with one encoded value for each gap."""
        parts = [self._runs[0]]
        for tag, value, run in zip(self._gaps, values, self._runs[1:], strict=True):
            parts += [*_element(tag, value, self._implicit), run]
        return b"".join(parts)


class Header:
    """All that the images of one series share."""

    def __init__(self, shared: Dataset) -> None:
        self._shared = shared
        self._templates: dict[bool, Template] = {}
        meta = item(
            FileMetaInformationVersion=b"\0\1",
            MediaStorageSOPClassUID=shared.SOPClassUID,
            TransferSyntaxUID=ExplicitVRLittleEndian,
            ImplementationClassUID=PYDICOM_IMPLEMENTATION_UID,
        )
        self.file_meta = Template(meta, [_STORED_UID], implicit=False)

    def template(self, implicit: bool) -> Template:
        if implicit not in self._templates:
            self._templates[implicit] = Template(self._shared, [*_OWN, _PIXELS], implicit)
        return self._templates[implicit]


@dataclass(frozen=True)
class Instance:
    """One slice of a series. `position` and `location` are decimal strings, and `pixels` are encoded."""

    header: Header
    series_uid: str
    uid: str
    number: int
    position: list[str]
    location: str
    pixels: bytes

    def data_set(self, implicit: bool = False) -> bytes:
        """Return the data set as C-STORE sends it."""
        texts = self.uid, str(self.number), "\\".join(self.position), self.location
        return self.header.template(implicit).fill(*map(str.encode, texts), self.pixels)

    def file(self) -> bytes:
        """Return the bytes of a DICOM file."""
        meta = self.header.file_meta.fill(self.uid.encode())
        length = _element(_GROUP_LENGTH, len(meta).to_bytes(4, "little"), implicit=False)
        return b"".join([_PREAMBLE, *length, meta, self.data_set()])


def _element(tag: BaseTag, value: bytes, implicit: bool) -> tuple[bytes, bytes]:
    """Return an element's tag, VR and length, as PS3.5 7.1 lays them out, and its value padded to an even length."""
    vr = _VRS[tag]
    if len(value) % 2:
        value += b"\0" if vr == "UI" else b" "
    if implicit:
        return struct.pack("<2HL", tag.group, tag.element, len(value)), value
    return struct.pack("<2H2s2xL" if vr == "OW" else "<2H2sH", tag.group, tag.element, vr.encode(), len(value)), value
