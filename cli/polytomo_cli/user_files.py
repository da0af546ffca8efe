"""Reading the text and JSON files that users give to commands."""

import json
from pathlib import Path
from typing import Any

from polytomo.errors import InputError


def read_text(path: Path) -> str:
    """Read a text file in any encoding that the importers take."""
    from polytomo.importers import text

    try:
        return text.read_text(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_json(path: Path) -> Any:
    """Read a JSON file."""
    return parse_json(read_text(path), str(path))


def parse_json(text: str, origin: str) -> Any:
    """Parse JSON in which no key stands twice. `origin` names the text in an error."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin} is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"the key {next(key for key in keys if keys.count(key) > 1)!r} stands twice")
    return dict(pairs)
