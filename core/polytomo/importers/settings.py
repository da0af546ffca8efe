"""Turns what the user states, with `--set` or in a description, into one flat dict with dotted keys."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from polytomo.errors import InputError, unknown
from polytomo.importers.descriptions import DESCRIPTIONS, FILE_KEYS, load_description, load_yaml
from polytomo.importers.filenames import one_file
from polytomo.importers.source import AXES
from polytomo.importers.text import number, unambiguous_number
from polytomo.importers.units import mm_in
from polytomo.scan.attributes import dotted_keys

CHOICES = {
    "axes": AXES,
    "flip": ("rows", "columns", "angles"),
    "sinograms": ("low", "high", "total"),
    "angle_unit": ("deg", "rad"),
    "length_unit": ("mm",),
    "dark_is": ("offset", "current"),
}
KEYS = (*FILE_KEYS, *CHOICES, "dataset", "order", "ignore", "inverted_from", *dotted_keys())
_WORDS = ("signal", "counters", "geometry.beam", "geometry.detector.shape")
_PAIRS = ("geometry.detector.pixel_mm", "geometry.detector.offset_mm")
_LISTS = (*_PAIRS, "volume.shape", "volume.voxel_mm", "volume.center_mm", "effective_kev")
_FILTERS = "spectrum.filters_mm"
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d]+|°)")


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """Parse `KEY=VALUE` words. A value in brackets or braces is a list or a table."""
    given: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {assignment[:60]!r}.")
        given[key] = load_yaml(text, f"--set {key}") if text.startswith(("[", "{", '"')) else text
    return given


def normalized(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Flatten the keys and parse the values. Paths count from `folder`."""
    settings: dict[str, Any] = {}
    for key, value in _flattened(given, ""):
        if key == _FILTERS and isinstance(value, Mapping):
            value = {**settings.pop(key, {}), **value}
        if key in settings:
            raise InputError(f"{key} is given twice.")
        if not (isinstance(value, str) and value.strip().lower() in ("", "null", "~")) and value is not None:
            settings[key] = _file_value(key, value, folder) if key in FILE_KEYS else _value(key, value)
    if isinstance(slabs := settings.get("slabs"), str) and slabs.lower().endswith(DESCRIPTIONS):
        del settings["slabs"]
        return _slabs_in(one_file(folder / slabs, "slabs")) | settings
    return settings


def nested(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The scan's attributes among the settings, as the format nests them."""
    attributes: dict[str, Any] = {}
    for key in filter(settings.__contains__, dotted_keys()):
        *parents, last = key.split(".")
        table = attributes
        for parent in parents:
            table = table.setdefault(parent, {})
        table[last] = settings[key]
    return attributes


def _slabs_in(path: Path) -> dict[str, Any]:
    """The keys `slabs` and `frames` of a file of their own."""
    document = load_description(path)
    if not isinstance(document.get("slabs"), list):
        raise InputError(f"{path.name} must hold the key slabs, with a list of layers per stack.")
    return {key: _value(key, document[key]) for key in ("slabs", "frames") if key in document}


def _flattened(given: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in given.items():
        key = prefix + re.sub(r"[\s-]+", "_", str(name).strip().lower()).replace("centre", "center")
        parent, _, last = key.rpartition(".")
        if key in KEYS:
            yield key, value
        elif parent == _FILTERS:
            yield parent, {str(name).strip()[-len(last) :]: value}
        elif (isinstance(value, Mapping) or not value) and any(known.startswith(key + ".") for known in KEYS):
            yield from _flattened(value or {}, key + ".")
        else:
            meant = [known for known in KEYS if known.endswith("." + last)]
            raise InputError(
                f"unknown key {key!r} (did you mean {meant[0]!r}?)" if meant else unknown("key", key, KEYS)
            )


def _value(key: str, value: Any) -> Any:
    if key in CHOICES:
        return _choices(key, value)
    if key == "ignore":
        return [str(name).strip() for name in (value if isinstance(value, list | tuple) else str(value).split(","))]
    if key.startswith("subject.") or key == "dataset":
        text = unicodedata.normalize("NFC", str(value).strip())
        return text.upper() if key.endswith(("position", "laterality", "sex")) else text
    if key in _WORDS:
        return re.sub(r"[\s-]+", "_", str(value).strip().lower())
    value = _numbers(key, _split(key, value) if key in _LISTS and isinstance(value, str) else value)
    if key == "order" and (type(value) is not int or value < 1):
        raise InputError(f"order must say which number in the files' names counts the views, from 1, not {value!r}.")
    if key == "inverted_from" and type(value) not in (int, float):
        raise InputError(f"inverted_from must be the stored value that stands for no beam, not {value!r}.")
    if key in _LISTS and not isinstance(value, list | tuple):
        return [value] * {"geometry.detector.pixel_mm": 2, "volume.voxel_mm": 3}.get(key, 1)
    return value


def _choices(key: str, value: Any) -> Any:
    """Match words to a key's choices by their first three letters, so that `cols` and `radians` count."""
    words = [
        str(word).lower() for word in (value if isinstance(value, list | tuple) else re.findall(r"\w+", str(value)))
    ]
    if key == "flip" and words in ([], ["none"]):
        return ()
    chosen = [next((name for name in CHOICES[key] if word[:3] == name[:3]), word) for word in words]
    for word in chosen or [value]:
        if word not in CHOICES[key] or chosen.count(word) > 1:
            allowed = ", ".join(CHOICES[key]) + ", each at most once" + ", or be none" * (key == "flip")
            raise InputError(f"{key} must name {allowed}, not {str(value)[:60]!r}.")
    return chosen[0] if key.endswith(("unit", "_is")) else tuple(chosen)


def _split(key: str, text: str) -> Any:
    """Split a list without brackets. Where a comma could be a decimal comma too, the user is asked."""
    if ";" in text or ", " in text:
        return re.split(r";|, ", text)
    if number(text) is not None and "," in text and not (key.endswith(("pixel_mm", "voxel_mm")) and text[0] == "0"):
        raise InputError(
            f"{key} is {text!r}, which may be one number or two: write {text.replace(',', '.')} or [{text}]."
        )
    return text.split(",") if "," in text and number(_WITH_UNIT.sub(r"\1", text)) is None else text


def _numbers(key: str, value: Any) -> Any:
    """Parse numbers that came as text, with a decimal comma or a unit. Other text is left for the format to refuse."""
    if isinstance(value, Mapping):
        if key == _FILTERS:
            return {element: _numbers(key, mm) for element, mm in value.items()}
        return {name.lower(): _numbers(f"{key}.{name.lower()}", part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_numbers(key, part) for part in value]
    if not isinstance(value, str):
        return value
    digits, unit = match.groups() if (match := _WITH_UNIT.fullmatch(value.strip())) else (value.strip(), "")
    scale = mm_in(unit or "mm") if key.endswith(("_mm", ".mm")) else 1.0 if unit.lower() in ("", "kev", "kv") else None
    if (found := unambiguous_number(digits, key)) is None or scale is None:
        return value
    return int(digits) if digits.isdigit() and scale == 1 else float(f"{found * scale:.15g}")


def _file_value(key: str, value: Any, folder: Path) -> Any:
    """Parse a value whose text may be a number, a range, a list or a path."""
    if isinstance(value, Mapping):
        return _numbers(key, value)
    if isinstance(value, list | tuple):
        return [_file_value(key, part, folder) for part in value]
    if not isinstance(value, str):
        return value
    if number(value) is not None:
        return _numbers(key, value)
    for mark, end in (("..", "last"), (":", "stop")):
        ends = [unambiguous_number(word, key) for word in value.split(mark)]
        if len(ends) == 2 and None not in ends:
            return {"start": ends[0], end: ends[1]}
    if len(listed := [number(word) for word in value.split(",")]) > 2 and None not in listed:
        return listed
    return folder / Path(value.strip().replace("\\", "/")).expanduser()
