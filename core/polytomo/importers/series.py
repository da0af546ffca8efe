"""One number a view, such as the angles: from a file, a list or a range."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.images import find, load_array
from polytomo.importers.source import Source
from polytomo.importers.text import read_list
from polytomo.scan.units import angle_doubt


def read_angles(given: Any, unit: str | None, source: Source, helical: bool) -> np.ndarray:
    """In degrees. Numbers that look like radians are refused, unless their unit is stated."""
    angles, heading = read_series(given, "angles_deg", source)
    unit = unit or ("rad" if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", heading, re.IGNORECASE) else None)
    if unit is None and np.isfinite(angles).all() and (doubt := angle_doubt(angles, helical)):
        raise InputError(f"{doubt} Add --set angle_unit=rad to convert them, or angle_unit=deg to keep them.")
    return np.degrees(angles) if unit == "rad" else angles


def read_series(given: Any, key: str, source: Source) -> tuple[np.ndarray, str]:
    """The numbers, and the heading that a file gives them."""
    views, heading = source.projections.shape[1], ""
    if isinstance(given, Mapping):
        if source.uneven:
            raise InputError(f"{key} cannot be a range, since {source.uneven}. Restore the series, or give a list.")
        return _range(given, key, views), heading
    if isinstance(given, Path):
        path = one_file(given, key)
        given, heading = (load_array(path), "") if path.suffix.lower() == ".npy" else read_list(path, key)
    values = as_numbers(given, key).reshape(-1)
    if len(values) != views:
        cause = f" Also, {source.uneven}." if source.uneven else ""
        other = len(values) in source.projections.shape[2:]
        raise InputError(
            f"{key} has {len(values)} values, but {source.name} has {views} views.{cause}"
            + " If its axes are in another order, name them with --set axes=." * other
        )
    return values, heading


def one_file(pattern: Path, key: str) -> Path:
    found = [path for path in find(pattern) if path.is_file()]
    if len(found) != 1:
        raise InputError(f"{key} names {pattern}, which is {'several files' if found else 'no file'}.")
    return found[0]


def as_numbers(given: Any, key: str) -> np.ndarray:
    try:
        return np.array(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a file, a list of numbers or a range such as 0:360.") from None


def _range(given: Mapping[str, Any], key: str, views: int) -> np.ndarray:
    """`stop` is one step past the last view; `last` is the last view's own value."""
    ends = set(given) - {"start"}
    if len(ends) != 1 or not ends <= {"step", "stop", "last"}:
        raise InputError(f"A range for {key} takes start, and one of step, stop (not reached) and last (reached).")
    (kind,) = ends
    start, end = as_numbers([given.get("start", 0), given[kind]], key)
    if kind == "step":
        return np.asarray(start + end * np.arange(views))
    return np.linspace(start, end, views, endpoint=kind == "last")
