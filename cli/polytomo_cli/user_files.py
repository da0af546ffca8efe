"""Reading the text and JSON files that users give to commands."""

import json
import os
import re
from collections.abc import Sequence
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


def read_rois(path: Path) -> Any:
    """Read a file of ROIs, which must hold at least one."""
    if not (rois := read_json(path)):
        raise InputError(f'{path} holds no ROI. Give one as {{"NAME": {{"center_mm": [z, y, x], "radius_mm": 1.5}}}}.')
    return rois


def short_name(file: str) -> str:
    """Return the name of a scan or a result without its endings: `wrist` for wrist.zarr.zip."""
    return re.sub(r"(\.ome)?(\.zarr)?(\.zip)?$", "", file, flags=re.IGNORECASE) or file


def short_names(paths: Sequence[Path]) -> list[str]:
    """Return a name for each scan or result. Where names are alike, their folders go in front, as in `day1-wrist`."""
    parts = [Path(os.path.abspath(path)).parts[1:] for path in paths]  # noqa: PTH100 (a link keeps its own name)
    for depth in range(1, 2 + max(map(len, parts))):
        names = [short_name("-".join(own[-depth:])) for own in parts]
        if len(set(names)) == len(names):
            return names
    twins = [str(path) for path, name in zip(paths, names, strict=True) if names.count(name) > 1]
    raise InputError(f"{twins[0]} and {twins[1]} have the same name: give only one of them, or rename it.")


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
