"""Parses descriptions of a scan: TOML, YAML or JSON files with the keys of `--set`."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from polytomo.errors import InputError
from polytomo.importers.text import read_text

DESCRIPTIONS = (".toml", ".yaml", ".yml", ".json")
FILE_KEYS = ("projections", "flat", "dark", "mask", "angles_deg", "z_mm", "flat_scale", "vectors")
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_BARE_NUMBER = re.compile(r"(?m)(=\s*)([+-]?\d*,\d+ ?[^\W\d]*|[+-]?\.\d+|[\d.]+ ?[nuµμcm]?m)(?=\s*(#.*)?$)")
_PATH_LINE = re.compile(rf"(?m)^\s*({'|'.join(FILE_KEYS)})\s*=.*")
_MOST_NODES = 5_000_000  # over two lists of the most views; YAML's aliases could expand a small file without end


def load_description(path: Path) -> Mapping[str, Any]:
    """Read a description's keys and values as they are written."""
    text = read_text(path).translate(_STRAIGHT_QUOTES)
    document = _load_toml(text, path.name) if path.suffix.lower() == ".toml" else load_yaml(text, path.name)
    if not isinstance(document, Mapping):
        raise InputError(f"{path.name} must hold keys and values, such as signal and geometry.")
    return document


def _load_toml(text: str, name: str) -> Any:
    """Parse TOML. A bare value with a decimal comma or a unit is quoted first, and Windows paths get slashes."""
    text = _PATH_LINE.sub(lambda line: re.sub(r"\\+", "/", line[0]), _BARE_NUMBER.sub(r'\1"\2"', text))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}.") from None


def load_yaml(text: str, name: str) -> Any:
    """Parse YAML or JSON. Every scalar stays text, since YAML would read 010 as 8 and 90:30 as 5430."""
    try:
        root = yaml.compose(text.expandtabs(4), yaml.BaseLoader)
        return root and _plain(root, name, iter(range(_MOST_NODES)))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{name} is not valid YAML or JSON: {' '.join(str(error).split())}") from None


def _plain(node: yaml.Node, name: str, budget: Iterator[int]) -> Any:
    if next(budget, None) is None:
        raise InputError(f"{name} holds too many values.")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(part, name, budget) for part in node.value]
    if not isinstance(node, yaml.MappingNode):
        # JSON escapes a character beyond the first 65,536 as two halves, which YAML leaves apart.
        return node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    table = {str(key.value): _plain(value, name, budget) for key, value in node.value}
    if len(table) < len(node.value):
        raise InputError(f"{name} gives a key twice in the table that starts at line {node.start_mark.line + 1}.")
    return table
