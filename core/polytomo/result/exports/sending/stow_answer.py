"""Reads what a DICOMweb service says that it stored, in DICOM's JSON or XML form (PS3.18, Annex I)."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

_STORED = "00081199"
_FAILED = "00081198"
_OTHER_FAILURES = "0008119A"
_INSTANCE_UID = "00081155"
_FAILURE_REASON = "00081197"
_ERROR_COMMENT = "00000902"
_PROCESSING_FAILURE = 0x0110  # stands for a reason that is not given

Elements = dict[str, list[Any]]  # the values by tag; those of a sequence are again such elements


@dataclass(frozen=True)
class Failure:
    """`uid` is None where the service names no image."""

    uid: str | None
    status: int
    comment: str


@dataclass(frozen=True)
class Answer:
    stored: set[str]
    failures: list[Failure]


def read_answer(body: bytes) -> Answer | None:
    """Return the answer, or None if the body is not a list of stored or failed images."""
    try:
        elements = _parsed(body)
        if not elements.keys() & {_STORED, _FAILED, _OTHER_FAILURES}:
            return None
        stored = {str(uid) for item in elements.get(_STORED, []) for uid in item.get(_INSTANCE_UID, [])}
        return Answer(stored, [_failure(item) for tag in (_FAILED, _OTHER_FAILURES) for item in elements.get(tag, [])])
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError, ElementTree.ParseError):
        return None


def _parsed(body: bytes) -> Elements:
    if body.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return _from_xml(ElementTree.fromstring(body))
    document = json.loads(body)
    (data_set,) = document if isinstance(document, list) else [document]
    return _from_json(data_set)


def _from_json(data_set: dict[str, Any]) -> Elements:
    return {
        tag.upper(): [_from_json(value) if isinstance(value, dict) else value for value in element.get("Value") or []]
        for tag, element in data_set.items()
        if isinstance(element, dict)
    }


def _from_xml(data_set: ElementTree.Element) -> Elements:
    return {
        element.attrib["tag"].upper(): [
            *map(_from_xml, element.iterfind("{*}Item")),
            *((value.text or "").strip() for value in element.iterfind("{*}Value")),
        ]
        for element in data_set.iterfind("{*}DicomAttribute")
    }


def _failure(item: Elements) -> Failure:
    uid = next(map(str, item.get(_INSTANCE_UID, [])), None)
    status = next(map(int, item.get(_FAILURE_REASON, [])), _PROCESSING_FAILURE)
    return Failure(uid, status, " ".join(_comments(item)))


def _comments(item: Elements) -> Iterator[str]:
    """Yield the error comments at any depth, since services differ in where they put them."""
    yield from map(str, item.get(_ERROR_COMMENT, []))
    for values in item.values():
        for inner in values:
            if isinstance(inner, dict):
                yield from _comments(inner)
