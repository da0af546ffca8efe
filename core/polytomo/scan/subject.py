"""The patient and the study, and their forms in DICOM. None of it is ever logged or put into a message."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from datetime import date
from functools import partial
from typing import Any, Literal

from polytomo.errors import InputError
from polytomo.scan.table import Table, Text

Position = Literal[
    "HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL",
    "LFP", "LFS", "RFP", "RFS", "AFDR", "AFDL", "PFDR", "PFDL",
]  # fmt: skip
NAME_GROUPS = 3  # alphabetic, ideographic and phonetic, joined by =

_NAME_COMPONENTS = 5  # family, given, middle, prefix and suffix, joined by ^
_SHORT = 16  # characters
_LONG = 64
_SEXES = {"M": "M", "MALE": "M", "F": "F", "FEMALE": "F", "O": "O", "OTHER": "O"}
_SIDES = {"L": "L", "LEFT": "L", "R": "R", "RIGHT": "R", "B": "B", "BOTH": "B", "BILATERAL": "B"}
_SIDES |= {"U": "U", "UNPAIRED": "U"}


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

    def faults(self) -> Iterator[str]:
        """Name the fields that DICOM cannot take. A scan that arrives with one is refused, and a stored one opens."""
        for key in _FORMS:
            try:
                dicom_value(dict(self), key)
            except InputError as error:
                yield str(error)


def dicom_value(subject: Mapping[str, Any], key: str) -> str:
    """Return a field as DICOM writes it, or nothing if it is absent. Nothing is cut or guessed to make it fit."""
    value = "" if subject.get(key) is None else str(subject[key]).strip()
    convert, form = _FORMS[key]
    if value and not (value := convert(value)):
        raise InputError(f"subject.{key} must be {form}, since DICOM can take nothing else.")
    return value


def _line(value: str, most: int = _LONG) -> str:
    plain = not any(letter == "\\" or unicodedata.category(letter) in ("Cc", "Cs") for letter in value)
    return value if plain and len(value) <= most else ""


def _name(value: str) -> str:
    groups = value.split("=")
    sound = all(_line(group) == group and group.count("^") < _NAME_COMPONENTS for group in groups)
    return value if sound and len(groups) <= NAME_GROUPS else ""


def _uid(value: str) -> str:
    return _line(value) if re.fullmatch(r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+", value) else ""


def _date(value: str) -> str:
    if not re.fullmatch(r"[12][0-9]{3}(-?)[0-9]{2}\1[0-9]{2}", value):
        return ""
    try:
        return f"{date.fromisoformat(value):%Y%m%d}"
    except ValueError:
        return ""


def _time(value: str) -> str:
    sound = re.fullmatch(r"([01][0-9]|2[0-3])((:?)[0-5][0-9](\3[0-5][0-9](\.[0-9]{1,6})?)?)?", value)
    return value.replace(":", "") if sound else ""


_ONE_LINE = "one line of at most {} characters without a backslash"
# For each field: what converts it, giving nothing where it cannot, and the form that it needs.
_FORMS: dict[str, tuple[Callable[[str], str], str]] = {
    "patient_id": (_line, _ONE_LINE.format(_LONG)),
    "patient_name": (_name, f"{_ONE_LINE.format(_LONG)}, in at most five parts as Family^Given"),
    "study_uid": (_uid, "a UID: numbers joined by dots, in at most 64 characters"),
    "laterality": (lambda side: _SIDES.get(side.upper(), ""), "L, R, B (both) or U (unpaired)"),
    "accession_number": (partial(_line, most=_SHORT), _ONE_LINE.format(_SHORT)),
    "study_date": (_date, "a date as YYYYMMDD"),
    "study_time": (_time, "a time as HHMMSS"),
    "birth_date": (_date, "a date as YYYYMMDD"),
    "sex": (lambda sex: _SEXES.get(sex.upper(), ""), "M, F or O"),
    "study_description": (_line, _ONE_LINE.format(_LONG)),
}
