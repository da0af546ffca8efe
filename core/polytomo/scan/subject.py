"""The patient and the study, for DICOM. None of it is ever logged or put into a message."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from polytomo.scan.table import Table, Text

_UID = re.compile(r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+")
_TIME = re.compile(r"([01][0-9]|2[0-3])([0-5][0-9]([0-5][0-9](\.[0-9]{1,6})?)?)?")
_ACCESSION_CHARACTERS, _DESCRIPTION_CHARACTERS = 16, 64  # DICOM's limits
Position = Literal[
    "HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL",
    "LFP", "LFS", "RFP", "RFS", "AFDR", "AFDL", "PFDR", "PFDL",
]  # fmt: skip


class Subject(Table):
    patient_id: Text | None = None
    patient_name: Text | None = None
    study_uid: Text | None = None
    position: Position | None = None
    laterality: Text | None = None
    accession_number: Text | None = None
    study_date: Text | None = None
    study_time: Text | None = None
    birth_date: Text | None = None
    sex: Text | None = None
    study_description: Text | None = None

    def doubts(self) -> Iterator[str]:
        """Warns of values that a DICOM export cannot take. They are no reason to refuse a reconstruction."""
        if self.study_uid and not (len(self.study_uid) <= 64 and _UID.fullmatch(self.study_uid)):
            yield "subject.study_uid is not a DICOM UID, which a DICOM export needs."
        if self.laterality and self.laterality not in ("L", "R", "B", "U"):
            yield "subject.laterality is not L, R, B or U, which a DICOM export needs."
        for key in ("study_date", "birth_date"):
            if (date := getattr(self, key)) and not _is_date(date):
                yield f"subject.{key} is not a date as YYYYMMDD, which a DICOM export needs."
        if self.study_time and not _TIME.fullmatch(self.study_time):
            yield "subject.study_time is not a time as HHMMSS, which a DICOM export needs."
        if self.sex and self.sex not in ("M", "F", "O"):
            yield "subject.sex is not M, F or O, which a DICOM export needs."
        for key, most in (("accession_number", _ACCESSION_CHARACTERS), ("study_description", _DESCRIPTION_CHARACTERS)):
            if len(getattr(self, key) or "") > most:
                yield f"subject.{key} is longer than the {most} characters that a DICOM export can hold."


def _is_date(text: str) -> bool:
    try:
        return datetime.strptime(text, "%Y%m%d").strftime("%Y%m%d") == text
    except ValueError:
        return False
