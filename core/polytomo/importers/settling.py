"""Lays the user's settings over what a source states, and asks by name for what neither gives."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.exposures import apply_exposures
from polytomo.importers.filenames import find
from polytomo.importers.images import read_frames
from polytomo.importers.quantities import ANGLES, EXPOSURES, HEIGHTS
from polytomo.importers.series import as_numbers, read_angles, read_per_view, read_series, take_columns_beside
from polytomo.importers.source import Frames, Request, Source

FRAME_KEYS = ("flat", "dark")
_FOR_THE_READERS = ("dataset", "order", "sinograms", "ignore", "inverted_from", "dark_is")
_OFFSET = "geometry.detector.offset_mm"
_EXAMPLES = {
    "signal": "counts, transmission or line_integrals",
    "flat": "FILES, a count, or {air_columns: [0, 20]} (for counts)",
    "angles_deg": "FILE, 0:360 (360 not reached) or 0..360 (reached)",
    "bins_kev": "[[20,50],[50,120]], the thresholds",
    "spectrum.kvp": "KV, with spectrum.filters_mm.Al=MM",
    "geometry.beam": "cone, fan or parallel (cone and fan need the two distances too)",
    "geometry.source_axis_mm": "MM",
    "geometry.source_detector_mm": "MM",
    "geometry.detector.pixel_mm": "[ROW,COLUMN], the pixel size",
}


def settled(source: Source, request: Request, index: int, count: int) -> Source:
    """Return the `index`-th of `count` sources with all its settings in `stated`, and its frames and lists read."""
    stated = _merged(source, request.settings)
    if (level := stated.get("inverted_from")) is not None:
        source.projections = _inverted(source.projections, level)
        for key in _frame_keys(source):
            setattr(source, key, _inverted(getattr(source, key), level))
    for key in FRAME_KEYS:
        if key in stated and (key in request.settings or stated.get("signal", "counts") == "counts"):
            given = stated[key]
            mine = given[index] if isinstance(given, list) and len(given) == count > 1 else given
            setattr(source, key, _flat_or_dark(mine, key, source, request))
    if source.flat is not None:
        stated.setdefault("signal", "counts")
    _ask_for_missing(source, stated)
    if stated["signal"] != "counts":
        source.not_applied += [f"the {key}, since the signal is {stated['signal']}" for key in _frame_keys(source)]
    _read_lists(source, stated)
    if stated["signal"] == "counts":
        apply_exposures(source, stated, request.settings)
    _stop_at_obstacles(source, stated, request.settings)
    if source.not_applied:
        source.notes.append(_not_applied(source))
    return replace(source, stated={k: v for k, v in stated.items() if k not in (*FRAME_KEYS, *_FOR_THE_READERS)})


def _merged(source: Source, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings over what the file states, over what its format implies. Each departure gets a note."""
    own, assumed = dict(source.stated), dict(source.assumed)
    if settings.keys() & {"angles_deg", "slabs"}:
        own.pop("angle_unit", None)
    if "slabs" in settings:
        own.pop("angles_deg", None)
        assumed.pop("angles_deg", None)
    flips = settings.get("flip", own.get("flip", ()))
    if _OFFSET in own:
        own[_OFFSET] = [
            -mm if axis in flips else mm for axis, mm in zip(("rows", "columns"), own[_OFFSET], strict=True)
        ]
    if own.get("flip") and "flip" not in settings:
        source.notes.append(f"The {' and '.join(flips)} are flipped, as the format needs; --set flip= replaces that.")
    for key in sorted(assumed.keys() - own.keys() - settings.keys()):
        source.notes.append(f"{key} is not stated, and is taken to be {assumed[key]}; --set {key}= changes that.")
    replaced = [key for key in settings if key in own and not np.array_equal(own[key], settings[key])]
    replaced += [key for key in _frame_keys(source) if key in settings]
    source.not_applied += [f"its own {key}, which a setting replaces" for key in replaced]
    return assumed | own | settings


def _inverted(frames: Frames, level: float) -> Frames:
    return frames.changed(lambda block, _: level - block.astype(np.float32))


def _stop_at_obstacles(source: Source, stated: dict[str, Any], settings: dict[str, Any]) -> None:
    """Refuse what would change the values, unless a setting stands in for it or it shifts by under half a pixel."""
    ignored = [_plain(name) for name in settings.get("ignore", ())]
    lines = []
    for obstacle in source.obstacles:
        replaced = not settings.keys().isdisjoint(obstacle.keys)
        if replaced or _plain(obstacle.name) in ignored or obstacle.shift_mm < _pixel_at_axis_mm(stated) / 2:
            source.not_applied.append(obstacle.statement)
        else:
            remedies = [*(f"--set {key}=…" for key in obstacle.keys), f"--set ignore={_plain(obstacle.name)}"]
            lines.append(f"  {obstacle.statement}: give {' or '.join(remedies)}")
    if lines:
        raise InputError(
            "\n".join([f"{source.name} states what cannot be applied and would change the values:", *lines])
        )


def _plain(name: str) -> str:
    return re.sub(r"\W+", "_", name.lower()).strip("_")


def _pixel_at_axis_mm(stated: dict[str, Any]) -> float:
    """Return the pixel's shorter side at the axis, or 0 for values that the scan's format will refuse."""
    try:
        shrinking = stated.get("geometry.source_axis_mm", 1) / stated.get("geometry.source_detector_mm", 1)
        return float(min(stated["geometry.detector.pixel_mm"]) * min(shrinking, 1))
    except (TypeError, ValueError, ZeroDivisionError):
        return 0.0


def _frame_keys(source: Source) -> list[str]:
    return [key for key in FRAME_KEYS if getattr(source, key) is not None]


def _not_applied(source: Source) -> str:
    return f"Not applied from {source.name}: {'; '.join(source.not_applied)}."


def _ask_for_missing(source: Source, stated: dict[str, Any]) -> None:
    needed = ["signal", "geometry.beam", "geometry.detector.pixel_mm"]
    if "vectors" not in stated:
        needed += ["bins_kev", "spectrum.kvp"] if "slabs" in stated else ["angles_deg"]
        if stated.get("geometry.beam") in ("cone", "fan"):
            needed += ["geometry.source_axis_mm", "geometry.source_detector_mm"]
    missing = [key for key in needed if key not in stated]
    if source.flat is None and stated.get("signal", "counts") == "counts":
        missing.append("flat")
    if missing:
        lines = [f"  --set {key}={_EXAMPLES[key]}" for key in missing]
        lines += [_not_applied(source)] if source.not_applied else []
        raise InputError("\n".join([f"{source.name} does not state {', '.join(missing)}. Give:", *lines]))


def _read_lists(source: Source, stated: dict[str, Any]) -> None:
    """Replace each file or range in `stated` by its values per view."""
    if "z_mm" in stated:
        stated["z_mm"] = read_series(stated["z_mm"], HEIGHTS, source)
    if isinstance(stated.get("flat_scale"), Path | Mapping):
        stated["flat_scale"] = read_series(stated["flat_scale"], EXPOSURES, source).tolist()
    unit = stated.pop("angle_unit", None)
    if "angles_deg" in stated:
        reading = read_per_view(stated["angles_deg"], ANGLES, source)
        take_columns_beside(reading, source, stated)
        stated["angles_deg"] = read_angles(reading, unit, source, helical="z_mm" in stated)


def _flat_or_dark(given: Any, key: str, source: Source, request: Request) -> Frames:
    """Make the frames from files, from one count per bin, or from the mean of columns that see only air."""
    bins, _, rows, columns = source.projections.shape
    patterns = given if isinstance(given, list) else [given]
    if all(isinstance(pattern, Path) for pattern in patterns) and patterns:
        if absent := [pattern for pattern in patterns if not find(pattern)]:
            raise InputError(f"{key} names {absent[0]}, which is no file.")
        frames = read_frames([path for pattern in patterns for path in find(pattern)], request, source.projections)
        if "inverted_from" in request.settings:
            frames = _inverted(frames, request.settings["inverted_from"])
        return frames if frames.shape[0] == bins else Frames.stacked([frames] * bins)
    if isinstance(given, Mapping) and key == "flat":
        air = as_numbers(given.get("air_columns", ()), "flat.air_columns")
        if air.shape != (2,) or not 0 <= int(air[0]) < int(air[1]) <= columns:
            raise InputError(f"flat must give air_columns as [start, stop], within the {columns} columns.")
        counts = source.projections.mean()[:, :][..., int(air[0]) : int(air[1])].mean(axis=3, keepdims=True)
    elif (counts := as_numbers(given, key).reshape(-1, 1, 1, 1)).size not in (1, bins):
        raise InputError(f"{key} lists {counts.size} counts, but {source.name} has {bins} bins.")
    return Frames.of(np.broadcast_to(counts.astype(np.float32), (bins, 1, rows, columns)), key)
