"""From sources and settings to a scan. What neither states is asked for by name."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers import images
from polytomo.importers.formats import read_sources
from polytomo.importers.series import as_numbers, one_file, read_angles, read_series
from polytomo.importers.settings import nested, normalized
from polytomo.importers.source import Frames, Request, Source
from polytomo.monitor import SILENT, Monitor
from polytomo.scan.attributes import VERSION, parse_attributes
from polytomo.scan.opening import refuse
from polytomo.scan.units import energy_doubt, length_doubt
from polytomo.scan.writing import write_scan

_EXAMPLES = {
    "signal": "counts, transmission or line_integrals",
    "flat": "FILES, a count, or {air_columns: [0, 20]}",
    "angles_deg": "FILE, 0:360 (360 not reached) or 0..360 (reached)",
    "geometry.beam": "cone, fan or parallel",
    "geometry.source_axis_mm": "MM",
    "geometry.source_detector_mm": "MM",
    "geometry.detector.pixel_mm": "[ROW,COLUMN], the pixel size",
}
_FRAME_KEYS = ("flat", "dark")


def import_scan(
    sources: Sequence[str | os.PathLike[str]],
    path: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    monitor: Monitor = SILENT,
) -> list[str]:
    """Write the sources as the bins of one scan. Returns notes on what was assumed, for the user to read."""
    with ExitStack() as open_files:
        request = Request(normalized(settings or {}, Path()), open_files)
        found = [pair for source in sources for pair in read_sources(Path(source), request)]
        _check_apart(Path(path), sources)
        parts = [_settled(source, own, index, len(found)) for index, (source, own) in enumerate(found)]
        arguments = _arguments(parts, request)
        write_scan(path, _watched(arguments.pop("projections"), monitor), overwrite=overwrite, **arguments)
    return list(dict.fromkeys(note for part in parts for note in part.notes))


def _check_apart(target: Path, sources: Sequence[str | os.PathLike[str]]) -> None:
    """With the SCAN forgotten, the last source would be taken for it."""
    if target.is_file() and target.suffix.lower() != ".zip":
        raise InputError(f"{target} is a file, and no zip. The last argument must be the scan to write.")
    if any(Path(source).resolve().is_relative_to(target.resolve()) for source in sources):
        raise InputError(f"{target} holds a source, so the scan cannot be written there.")


def _settled(source: Source, request: Request, index: int, count: int) -> Source:
    """A source with the settings laid over what its file states, and its flat, dark and angles read."""
    own = {
        key: value
        for key, value in source.stated.items()
        if key != "angle_unit" or "angles_deg" not in request.settings
    }
    stated = source.assumed | own | request.settings
    for key in source.assumed.keys() - own.keys() - request.settings.keys():
        source.notes.append(
            f"{key} is not stated, and is taken to be {source.assumed[key]}; --set {key}= changes that."
        )
    for key in _FRAME_KEYS:
        if key in stated and (key in request.settings or stated.get("signal", "counts") == "counts"):
            given = stated[key]
            mine = given[index] if isinstance(given, list) and len(given) == count > 1 else given
            setattr(source, key, _calibration_frames(mine, key, source, request))
    if source.flat is not None:
        stated.setdefault("signal", "counts")
    _ask_for_missing(source, stated)
    if "z_mm" in stated:
        stated["z_mm"] = read_series(stated["z_mm"], "z_mm", source)[0]
    if "angles_deg" in stated:
        stated["angles_deg"] = read_angles(
            stated["angles_deg"], stated.pop("angle_unit", None), source, "z_mm" in stated
        )
    return replace(source, stated={key: value for key, value in stated.items() if key not in (*_FRAME_KEYS, "dataset")})


def _ask_for_missing(source: Source, stated: dict[str, Any]) -> None:
    needed = ["signal", "geometry.beam", "geometry.detector.pixel_mm"]
    if "vectors" not in stated:
        needed.append("angles_deg")
        if stated.get("geometry.beam") in ("cone", "fan"):
            needed += ["geometry.source_axis_mm", "geometry.source_detector_mm"]
    missing = [key for key in needed if key not in stated]
    if source.flat is None and stated.get("signal", "counts") == "counts":
        missing.append("flat")
    if missing:
        hints = {"flat": " (for counts)", "geometry.beam": " (cone and fan need the two distances too)"}
        lines = [f"  --set {key}={_EXAMPLES[key]}{hints.get(key, '')}" for key in missing]
        raise InputError("\n".join([f"{source.name} does not state {', '.join(missing)}. Give:", *lines]))


def _calibration_frames(given: Any, key: str, source: Source, request: Request) -> Frames:
    """From files, from a count for each bin, or from the mean of columns that see only air."""
    bins, _, rows, columns = source.projections.shape
    patterns = given if isinstance(given, list) else [given]
    if all(isinstance(pattern, Path) for pattern in patterns) and patterns:
        if absent := [pattern for pattern in patterns if not images.find(pattern)]:
            raise InputError(f"{key} names {absent[0]}, which is no file.")
        paths = [path for pattern in patterns for path in images.find(pattern)]
        frames = images.read_frames(paths, request, source.projections)
        return frames if frames.shape[0] == bins else Frames.stacked([frames] * bins)
    if isinstance(given, Mapping) and key == "flat":
        span = as_numbers(given.get("air_columns", ()), "flat.air_columns")
        if span.shape != (2,) or not 0 <= int(span[0]) < int(span[1]) <= columns:
            raise InputError(f"flat must give air_columns as [start, stop], within the {columns} columns.")
        counts = source.projections.mean()[:, :][..., int(span[0]) : int(span[1])].mean(axis=3, keepdims=True)
    elif (counts := as_numbers(given, key).reshape(-1, 1, 1, 1)).size not in (1, bins):
        raise InputError(f"{key} lists {counts.size} counts, but {source.name} has {bins} bins.")
    return Frames.of(np.broadcast_to(counts.astype(np.float32), (bins, 1, rows, columns)), key)


def _arguments(parts: list[Source], request: Request) -> dict[str, Any]:
    """For `write_scan`."""
    _check_alike(parts)
    stated, attributes = parts[0].stated, nested(parts[0].stated)
    frames = {"projections": Frames.stacked([part.projections for part in parts])}
    frames |= {key: stack for key in _FRAME_KEYS if (stack := _stacked_frames(parts, key)) is not None}
    _check_units(attributes, frames["projections"].shape[3], confirmed="length_unit" in stated)
    flips = [axis for axis, name in ((2, "rows"), (3, "columns")) if name in stated.get("flip", ())]
    arrays: dict[str, Any] = {key: stack.flipped(flips) for key, stack in frames.items()}
    arrays |= {key: stated[key] for key in ("angles_deg", "z_mm") if key in stated}
    if "angles" in stated.get("flip", ()) and "angles_deg" in arrays:
        arrays["angles_deg"] = -arrays["angles_deg"]
    if "mask" in stated:
        marks = images.read_frames([_file(stated, "mask")], request, frames["projections"]).flipped(flips)
        mask = np.asarray(marks[:, :].any(axis=1))
        arrays["mask"] = mask[0] if len(mask) == 1 else mask
    if "vectors" in stated:
        arrays["vectors"] = images.load_array(_file(stated, "vectors"))
    return arrays | attributes


def _file(stated: dict[str, Any], key: str) -> Path:
    if not isinstance(stated[key], Path):
        raise InputError(f"{key} must name a file.")
    return one_file(stated[key], key)


def _alike(mine: Any, other: Any) -> bool:
    both_arrays = isinstance(mine, np.ndarray) and isinstance(other, np.ndarray)
    return bool(np.allclose(mine, other, rtol=0, atol=0.01) if both_arrays else np.array_equal(mine, other))


def _check_alike(parts: list[Source]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if part.projections.shape[1:] != first.projections.shape[1:]:
            raise InputError(
                f"The bins of a scan must have one shape, but {first.name} has (view, row, column) = "
                f"{first.projections.shape[1:]} and {part.name} has {part.projections.shape[1:]}."
            )
        for key in sorted(first.stated.keys() | part.stated.keys()):
            if not _alike(first.stated.get(key), part.stated.get(key)):
                raise InputError(f"{first.name} and {part.name} differ in {key}, which the bins of a scan must share.")


def _stacked_frames(parts: list[Source], key: str) -> Frames | None:
    stacks: list[Frames] = [getattr(part, key) for part in parts if getattr(part, key) is not None]
    if not stacks or parts[0].stated["signal"] != "counts":
        return None
    if len(stacks) < len(parts):
        raise InputError(f"Only some of the sources have a {key}. Give one a bin with --set {key}=[…].")
    for part, stack in zip(parts, stacks, strict=True):
        if stack.shape[2:] != part.projections.shape[2:]:
            raise InputError(f"The {key} of {part.name} has {stack.shape[2:]} pixels, unlike its projections.")
    uneven = len({stack.shape[1] for stack in stacks}) > 1
    return Frames.stacked([stack.mean() for stack in stacks] if uneven else stacks)


def _check_units(given: dict[str, Any], columns: int, confirmed: bool) -> None:
    faults: list[str] = []
    attributes = parse_attributes({"version": VERSION, **given}, faults)
    refuse(faults)
    assert attributes is not None
    if not confirmed and (doubt := length_doubt(attributes, columns)):
        raise InputError(f"{doubt} Give it in mm with --set, or add --set length_unit=mm if it is right.")
    if doubt := energy_doubt(attributes):
        raise InputError(doubt)


def _watched(frames: Frames, monitor: Monitor) -> Frames:
    def read(views: slice) -> np.ndarray:
        monitor.progress(views.start / frames.shape[1], "import")
        return frames.read(views)

    return replace(frames, read=read)
