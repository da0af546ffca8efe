"""Gives one number per view, such as the angles, from a file, a list or a range."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.filenames import one_file
from polytomo.importers.images import load_array
from polytomo.importers.lists import Reading, WrongLength, read_list
from polytomo.importers.quantities import ANGLES, EXPOSURES, HEIGHTS, Quantity, exposure_named_by, unit_of
from polytomo.importers.source import Source
from polytomo.importers.units import degrees_in
from polytomo.scan.units import angle_doubt


def read_angles(given: Any, unit: str | None, source: Source, helical: bool) -> np.ndarray:
    """Read angles, in degrees. `unit` overrides a list's own. Numbers that look like radians are refused without it."""
    reading = read_per_view(given, ANGLES, source)
    factor = degrees_in(unit or reading.unit) or 1.0
    angles = reading.values
    if unit is None and factor == 1 and np.isfinite(angles).all() and (doubt := angle_doubt(angles, helical)):
        raise InputError(f"{doubt} Add --set angle_unit=rad to convert them, or angle_unit=deg to keep them.")
    return factor * angles


def read_series(given: Any, quantity: Quantity, source: Source) -> np.ndarray:
    """Read one value per view, in the scan's unit."""
    reading = read_per_view(given, quantity, source)
    return (quantity.factor(reading.unit) or 1.0) * reading.values


def take_columns_beside(angles: Reading, source: Source, stated: dict[str, Any]) -> None:
    """Apply the heights and the exposures that a table holds beside the angles, where they change during the scan."""
    for heading, values in angles.other_columns:
        if not np.isfinite(values).any() or np.nanmin(values) == np.nanmax(values):
            continue
        if heading.lower() in (HEIGHTS.key, EXPOSURES.key) and heading.lower() not in stated:
            stated[heading.lower()] = values.tolist()
            source.notes.append(f"{heading.lower()}: the column of that name beside the angles.")
        elif HEIGHTS.is_named_by(heading) and "z_mm" not in stated:
            # It may be the stage's height, which falls where the source's rises.
            travel = (np.nanmax(values) - np.nanmin(values)) * (HEIGHTS.factor(unit_of(heading)) or 1)
            source.cannot_apply(heading, f"the column {heading!r} beside the angles", "z_mm", shift_mm=travel)
        elif (quantity := exposure_named_by(heading)) and quantity not in source.projections.exposure:
            source.projections = source.projections.exposed({quantity: values})


def as_numbers(given: Any, key: str) -> np.ndarray:
    try:
        return np.array(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a file, a list of numbers or a range such as 0:360.") from None


def read_per_view(given: Any, quantity: Quantity, source: Source) -> Reading:
    """Read one value per view, as it is written."""
    key = quantity.key
    views = source.projections.shape[1]
    if isinstance(given, Reading):
        return given
    if isinstance(given, Mapping):
        if source.uneven:
            raise InputError(f"{key} cannot be a range, since {source.uneven}. Restore the series, or give a list.")
        return Reading(_range(given, key, views), "", "a range")
    if isinstance(given, Path) and (path := one_file(given, key)).suffix.lower() != ".npy":
        return _read_text(path, quantity, source)
    values = as_numbers(load_array(path) if isinstance(given, Path) else given, key).reshape(-1)
    if len(values) != views:
        hints = _hints(len(values), source)
        raise InputError(f"{key} has {len(values)} values, but {source.name} has {views} views.{hints}")
    return Reading(values, "", "a list")


def _read_text(path: Path, quantity: Quantity, source: Source) -> Reading:
    try:
        reading = read_list(path, quantity, [source.projections.shape[1]], source.files)
    except WrongLength as error:
        raise InputError(f"{error}{_hints(error.length, source)}") from None
    unit = f", in {reading.unit}" if reading.unit else ""
    source.notes.append(f"{quantity.key}: {reading} of {path.name}{unit}.")
    return reading


def _hints(length: int, source: Source) -> str:
    """What may explain that a list has another length than the count of views."""
    hints = f" Also, {source.uneven}." if source.uneven else ""
    if length in source.projections.shape[2:]:
        hints += " If the images' axes are in another order, name them with --set axes=."
    return hints


def _range(given: Mapping[str, Any], key: str, views: int) -> np.ndarray:
    """Spread a range over the views. `stop` is one step past the last view, and `last` is the last view's value."""
    ends = set(given) - {"start"}
    if len(ends) != 1 or not ends <= {"step", "stop", "last"}:
        raise InputError(f"A range for {key} takes start, and one of step, stop (not reached) and last (reached).")
    (kind,) = ends
    start, end = as_numbers([given.get("start", 0), given[kind]], key)
    if kind == "step":
        return np.asarray(start + end * np.arange(views))
    return np.linspace(start, end, views, endpoint=kind == "last")
