"""What the user states, with `--set` or in a TOML or YAML description, as one flat dict with dotted keys."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from polytomo.errors import InputError, unknown
from polytomo.importers.source import AXES
from polytomo.importers.text import mm_in, number, read_text
from polytomo.scan.attributes import dotted_keys

DESCRIPTIONS = (".toml", ".yaml", ".yml", ".json")
FILE_KEYS = ("projections", "flat", "dark", "mask", "angles_deg", "z_mm", "vectors")
CHOICES = {
    "axes": AXES,
    "flip": ("rows", "columns", "angles"),
    "angle_unit": ("deg", "rad"),
    "length_unit": ("mm",),
}
KEYS = (*FILE_KEYS, *CHOICES, "dataset", *dotted_keys())
_WORDS = ("signal", "counters", "geometry.beam", "geometry.detector.shape")
_PAIRS = ("geometry.detector.pixel_mm", "geometry.detector.offset_mm")
_LISTS = (*_PAIRS, "volume.shape", "volume.voxel_mm", "volume.center_mm", "effective_kev")
_FILTERS = "spectrum.filters_mm"
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d]+|°)")
_MOST_NODES = 5_000_000


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """From `KEY=VALUE` words. A value in brackets or braces is a list or a table."""
    given: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {assignment[:60]!r}.")
        given[key] = _load_yaml(text, f"--set {key}") if text.startswith(("[", "{", '"')) else text
    return given


def read_description(path: Path) -> dict[str, Any]:
    """Its paths count from its own folder."""
    text = read_text(path).translate(str.maketrans("“”„‘’", '"""\'\''))
    document = _load_toml(text, path.name) if path.suffix.lower() == ".toml" else _load_yaml(text, path.name)
    if not isinstance(document, Mapping):
        raise InputError(f"{path.name} must hold keys and values, such as signal and geometry.")
    return normalized(document, path.parent)


def normalized(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for key, value in _flattened(given, ""):
        if key == _FILTERS and isinstance(value, Mapping):
            value = {**settings.pop(key, {}), **value}
        if key in settings:
            raise InputError(f"{key} is given twice.")
        if not (isinstance(value, str) and value.strip().lower() in ("", "null", "~")) and value is not None:
            settings[key] = _file_value(value, folder) if key in FILE_KEYS else _value(key, value)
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
    if key.startswith("subject.") or key == "dataset":
        return str(value).strip().upper() if key.endswith(("position", "laterality")) else str(value).strip()
    if key in _WORDS:
        return re.sub(r"[\s-]+", "_", str(value).strip().lower())
    value = _numbers(key, _split(key, value) if key in _LISTS and isinstance(value, str) else value)
    if key in _LISTS and not isinstance(value, list | tuple):
        return [value] * {"geometry.detector.pixel_mm": 2, "volume.voxel_mm": 3}.get(key, 1)
    return value


def _choices(key: str, value: Any) -> Any:
    words = [str(word).lower() for word in (value if isinstance(value, list) else re.findall(r"\w+", str(value)))]
    chosen = [next((name for name in CHOICES[key] if word[:3] == name[:3]), word) for word in words]
    for word in chosen or [value]:
        if word not in CHOICES[key] or chosen.count(word) > 1:
            raise InputError(f"{key} must name {', '.join(CHOICES[key])}, each at most once, not {str(value)[:60]!r}.")
    return chosen[0] if key.endswith("unit") else tuple(chosen)


def _split(key: str, text: str) -> Any:
    """A list without brackets. Where a comma could be a decimal comma too, the user is asked."""
    if ";" in text or ", " in text:
        return re.split(r";|, ", text)
    if number(text) is not None and "," in text and not (key.endswith(("pixel_mm", "voxel_mm")) and text[0] == "0"):
        raise InputError(
            f"{key} is {text!r}, which may be one number or two: write {text.replace(',', '.')} or [{text}]."
        )
    return text.split(",") if "," in text and number(_WITH_UNIT.sub(r"\1", text)) is None else text


def _numbers(key: str, value: Any) -> Any:
    """Numbers that came as text, with a decimal comma or a unit. Other text is left for the format to refuse."""
    if isinstance(value, Mapping):
        keep_case = key.endswith("filters_mm")
        return {name if keep_case else name.lower(): _numbers(key, part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_numbers(key, part) for part in value]
    if not isinstance(value, str):
        return value
    digits, unit = match.groups() if (match := _WITH_UNIT.fullmatch(value.strip())) else (value.strip(), "")
    if _GROUPED.fullmatch(digits):
        raise InputError(f"{key} is {digits!r}: write {digits.replace(',', '.')} or {digits.replace(',', '')}.")
    scale = mm_in(unit or "mm") if key.endswith("_mm") else 1.0 if unit.lower() in ("", "kev", "kv") else None
    if (found := number(digits)) is None or scale is None:
        return value
    return int(digits) if digits.isdigit() and scale == 1 else float(f"{found * scale:.15g}")


def _file_value(value: Any, folder: Path) -> Any:
    """Text is a number, a range or a path."""
    if isinstance(value, Mapping):
        return _numbers("a range", value)
    if isinstance(value, list | tuple):
        return [_file_value(part, folder) for part in value]
    if not isinstance(value, str):
        return value
    if number(value) is not None:
        return _numbers("a number", value)
    for mark, end in (("..", "last"), (":", "stop")):
        ends = [number(word) for word in value.split(mark)]
        if len(ends) == 2 and None not in ends:
            return {"start": ends[0], end: ends[1]}
    if len(listed := [number(word) for word in value.split(",")]) > 2 and None not in listed:
        return listed
    return folder / Path(value.strip().replace("\\", "/")).expanduser()


def _load_toml(text: str, name: str) -> Any:
    """Bare decimal commas, numbers with units and Windows paths are no TOML, but their meaning is plain."""
    text = re.sub(r"(?m)(=\s*)([+-]?\d*,\d+ ?[^\W\d]*|[+-]?\.\d+|[\d.]+ ?[nuµcm]?m)(?=\s*(#.*)?$)", r'\1"\2"', text)
    text = re.sub(
        r"(?m)^(\s*(?:projections|flat|dark|mask|angles_deg|z_mm|vectors)\s*=.*)",
        lambda m: re.sub(r"\\+", "/", m[0]),
        text,
    )
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}.") from None


def _load_yaml(text: str, name: str) -> Any:
    """Every scalar stays text, since YAML's own guesses turn 010 into 8 and 90:30 into 5430."""
    try:
        root = yaml.compose(text.expandtabs(4), yaml.BaseLoader)
        return root and _plain(root, name, iter(range(_MOST_NODES)))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from None


def _plain(node: yaml.Node, name: str, budget: Iterator[int]) -> Any:
    if next(budget, None) is None:
        raise InputError(f"{name} holds too many values.")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(part, name, budget) for part in node.value]
    if not isinstance(node, yaml.MappingNode):
        return node.value
    table = {str(key.value): _plain(value, name, budget) for key, value in node.value}
    if len(table) < len(node.value):
        raise InputError(f"{name} gives a key twice in the table that starts at line {node.start_mark.line + 1}.")
    return table
