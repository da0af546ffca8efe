"""A view of a result without a trace of its subject, its label or any path. Every format exports it as any result.

Of the subject, only the position and the side stay, without which the images would lie wrongly. What the UIDs are made
of is replaced by digests of itself and the new ID, so they are new, and the same each time.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from polytomo.errors import InputError
from polytomo.options import is_path
from polytomo.result.checksums import digest
from polytomo.result.exports.patient import patient_position
from polytomo.result.reader import Result
from polytomo.scan.subject import dicom_value

_MARK = "deidentified"
_REMOVED = "[removed]"
_SHORTEST = 3  # characters: anything shorter cannot be told from a sentence's own words and figures
_PATH = r"""(?<![^\s'"(=])(?:[A-Za-z]:\\|~/|[\w.-]*[/\\][^\s/\\'"]+[/\\])[^\s'"]*"""
_DATE = re.compile(r"(\d{4})\D?(\d\d)\D?(\d\d)")
# Attributes that hold Polytomo's own words. A patient named Gold must not cost a result its map of gold.
_VOCABULARY = ("channels", "materials", "basis", "unit", "method", "corrections", "code", "outcome")
_SENTENCES = ("warnings", "message")
_BY_ROI = ("rois", "cnr")


class _Deidentified(Result):
    def __init__(self, source: Result, cleaner: "_Cleaner") -> None:
        self._source = source
        self._cleaner = cleaner
        self.place = source.place
        self.array = source.array
        self.grid = source.grid
        self.attributes = cleaner.attributes(source.attributes)

    def image(self, name: str) -> Result | None:
        if (found := self._source.image(name)) is None:
            return None
        image = _Deidentified(found, self._cleaner)
        image.outer = self
        return image


def deidentified(result: Result, patient_id: str) -> Result:
    """Return the result as that of a patient of whom only `patient_id` is known."""
    try:
        new_id = dicom_value({"patient_id": patient_id}, "patient_id")
    except InputError:
        new_id = ""
    if not new_id:
        raise InputError("deidentify takes the patient's new ID: one line of 1 to 64 characters, without a backslash.")
    patient_position(result)  # refuses an image that has lost its result
    view = _Deidentified(result, _Cleaner(result, new_id))
    kept = {"position": result.subject.get("position"), "patient_id": new_id}
    with suppress(InputError):
        kept["laterality"] = dicom_value(result.subject, "laterality")
    if study := str(result.subject.get("study_uid") or "").strip():
        kept["study_uid"] = f"2.25.{int(digest([study, new_id])[:32], 16)}"
    view.attributes["subject"] = {key: value for key, value in kept.items() if value}
    return view


def is_deidentified(image: Result) -> bool:
    return _MARK in image.attributes


class _Cleaner:
    """Cleans the attributes of a result's images. The subject's words are also taken out of all free text."""

    def __init__(self, result: Result, new_id: str) -> None:
        self._new_id = new_id
        subject = {key: str(value).strip() for key, value in result.subject.items() if value}
        values = [value for key, value in subject.items() if key not in ("position", "laterality", "sex")]
        values += _words(subject.get("patient_name", ""))
        label = str(result.attributes.get("label") or "").strip()
        options = result.attributes.get("options") or {}
        private = re.compile(_any_of([*values, *_words(label)]), re.IGNORECASE)
        names = dict.fromkeys([*(options.get("rois") or {}), *(result.metrics.get("rois") or {})])
        self._rois = {
            name: f"{_REMOVED} {number}"
            for number, name in enumerate(names, 1)
            if private.search(name) or re.search(_PATH, name) or name == label
        }
        self._in_values = _whole_words(values)
        self._in_sentences = _whole_words([*values, label, *self._rois, str(options.get("calibration") or "")])

    def attributes(self, own: dict[str, Any]) -> dict[str, Any]:
        """Return an image's attributes. The mark tells it from every other image, as its time of writing did."""
        cleaned = self._cleaned({key: value for key, value in own.items() if key not in ("subject", "created")})
        if options := cleaned.get("options"):
            options |= {"deliver": [], "calibration": options.get("calibration") and _REMOVED}
        return dict(cleaned) | {_MARK: digest([own, self._new_id])}

    def _cleaned(self, value: Any, key: str = "", by_roi: bool = False) -> Any:
        if key in _VOCABULARY and not by_roi:
            return value
        if isinstance(value, dict):
            by_roi = by_roi or key in _BY_ROI
            names = self._rois if by_roi else {}
            return {names.get(name, name): self._cleaned(item, name, by_roi) for name, item in value.items()}
        if isinstance(value, list):
            return [self._cleaned(item, key, by_roi) for item in value]
        if not isinstance(value, str):
            return value
        if key == "label":
            return None
        if key == "scan_checksum":
            return digest([value, self._new_id])
        if key in _SENTENCES:
            return self._in_sentences.sub(_REMOVED, value)
        names_a_file = (key.endswith("weights") and is_path(value)) or re.search(_PATH, value)
        return _REMOVED if names_a_file else self._in_values.sub(_REMOVED, value)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def _any_of(values: Iterable[str]) -> str:
    """Return a pattern for these values, the longest first. A date matches with or without separators."""
    telling = (value for value in set(values) if len(value) >= _SHORTEST or (value and not value.isascii()))
    patterns = [
        r"\D?".join(date.groups()) if (date := _DATE.fullmatch(value)) else re.escape(value)
        for value in sorted(telling, key=lambda value: (-len(value), value))
    ]
    return "|".join(patterns) or "(?!)"


def _whole_words(values: Iterable[str]) -> re.Pattern[str]:
    """Return a pattern for any path, and for these values where no letter or digit adjoins them."""
    return re.compile(rf"{_PATH}|(?<![A-Za-z0-9])(?:{_any_of(values)})(?![A-Za-z0-9])", re.IGNORECASE)
