"""Joins the sources as the bins of one scan, and writes it."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers import images
from polytomo.importers.exposures import share_flat_scale
from polytomo.importers.filenames import one_file
from polytomo.importers.formats import read_sources
from polytomo.importers.settings import nested, normalized
from polytomo.importers.settling import FRAME_KEYS, settled
from polytomo.importers.source import Frames, Request, Source
from polytomo.monitor import SILENT, Monitor
from polytomo.scan.attributes import VERSION, parse_attributes
from polytomo.scan.opening import refuse
from polytomo.scan.units import energy_doubt, length_doubt
from polytomo.scan.writing import write_scan

_SAME_POSE = 0.01  # in degrees or mm: the logs of two passes over the same views differ by less
_MAY_DIFFER = (
    "flat_scale",
    "subject.study_uid",
    "subject.study_date",
    "subject.study_time",
    "subject.study_description",
)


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
        parts = [settled(source, own, index, len(found)) for index, (source, own) in enumerate(found)]
        arguments = _arguments(parts, request)
        write_scan(path, _watched(arguments.pop("projections"), monitor), overwrite=overwrite, **arguments)
    return list(dict.fromkeys(note for part in parts for note in part.notes))


def _check_apart(target: Path, sources: Sequence[str | os.PathLike[str]]) -> None:
    """Refuse to write over a source, as would happen if the last argument, the scan, were forgotten."""
    if target.is_file() and target.suffix.lower() != ".zip":
        raise InputError(f"{target} is a file, and no zip. The last argument must be the scan to write.")
    if any(Path(source).resolve().is_relative_to(target.resolve()) for source in sources):
        raise InputError(f"{target} holds a source, so the scan cannot be written there.")


def _arguments(parts: list[Source], request: Request) -> dict[str, Any]:
    """The arguments of `write_scan`."""
    _check_alike(parts)
    share_flat_scale(parts)
    stated, attributes = parts[0].stated, nested(parts[0].stated)
    frames = {"projections": Frames.stacked([part.projections for part in parts])}
    frames |= {key: stack for key in FRAME_KEYS if (stack := _stacked_frames(parts, key)) is not None}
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
    if any(part.mask is not None for part in parts):
        sound = np.zeros(frames["projections"].shape[2:], bool)
        own = [sound if part.mask is None else part.mask for part in parts]
        per_bin = np.repeat(own, [part.projections.shape[0] for part in parts], axis=0)
        arrays["mask"] = np.flip(per_bin, tuple(axis - 1 for axis in flips)) | arrays.get("mask", sound)
    if "vectors" in stated:
        arrays["vectors"] = images.load_array(_file(stated, "vectors"))
    return arrays | attributes


def _file(stated: dict[str, Any], key: str) -> Path:
    if not isinstance(stated[key], Path):
        raise InputError(f"{key} must name a file.")
    return one_file(stated[key], key)


def _alike(mine: Any, other: Any) -> bool:
    if isinstance(mine, np.ndarray) and isinstance(other, np.ndarray):
        return np.allclose(mine, other, rtol=0, atol=_SAME_POSE)
    return np.array_equal(np.array(mine, object), np.array(other, object))


def _check_alike(parts: list[Source]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if part.projections.shape[1:] != first.projections.shape[1:]:
            raise InputError(
                f"The bins of a scan must have one shape, but {first.name} has (view, row, column) = "
                f"{first.projections.shape[1:]} and {part.name} has {part.projections.shape[1:]}."
            )
        for key in sorted(first.stated.keys() | part.stated.keys()):
            if key not in _MAY_DIFFER and not _alike(first.stated.get(key), part.stated.get(key)):
                raise InputError(f"{first.name} and {part.name} differ in {key}, which the bins of a scan must share.")


def _stacked_frames(parts: list[Source], key: str) -> Frames | None:
    stacks: list[Frames] = [getattr(part, key) for part in parts if getattr(part, key) is not None]
    if not stacks or parts[0].stated["signal"] != "counts":
        return None
    if len(stacks) < len(parts):
        raise InputError(f"Only some of the sources have a {key}. Give one per bin with --set {key}=[…].")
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
    """The same frames, which report how far they have been read."""

    def read(views: slice) -> np.ndarray:
        monitor.progress(views.start / frames.shape[1], "import")
        return frames.read(views)

    return replace(frames, read=read)
