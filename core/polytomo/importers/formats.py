"""Chooses the reader for each source."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from polytomo.errors import InputError
from polytomo.importers import images
from polytomo.importers.descriptions import DESCRIPTIONS, load_description
from polytomo.importers.filenames import find, listing
from polytomo.importers.folders import read_folder
from polytomo.importers.heltomo import read_heltomo
from polytomo.importers.nikon import read_nikon
from polytomo.importers.settings import normalized
from polytomo.importers.skyscan import is_skyscan_log, read_skyscan
from polytomo.importers.source import Request, Source
from polytomo.importers.synchrotron import read_synchrotron
from polytomo.scan.folder import ROOT_MARKERS

_READERS = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5"), read_synchrotron),
    ".mat": read_heltomo,
    ".xtekct": read_nikon,
    ".log": read_skyscan,
}
_FOUND_IN_A_FOLDER = (".toml", ".yaml", ".yml")  # A JSON file there is more likely another program's.


def read_sources(pattern: Path, request: Request) -> list[tuple[Source, Request]]:
    """Read the bins that one SOURCE stands for. Each comes with the settings that hold for it."""
    paths = find(pattern.expanduser())
    if not paths:
        raise InputError(f"There is nothing to import at {pattern}: no such file or folder.")
    if len(paths) > 1 and all(map(images.is_image, paths)):
        return [(images.read_images(paths, request), request)]
    return [found for path in paths for found in _read_one(path, request)]


def _read_one(path: Path, request: Request) -> list[tuple[Source, Request]]:
    if path.is_dir():
        return _read_folder(path, request)
    if path.suffix.lower() not in DESCRIPTIONS:
        return [(_read_file(path, request), request)]
    settings = normalized(load_description(path), path.parent) | request.settings
    return _read_named(settings.get("projections", path.parent), replace(request, settings=settings, described=True))


def _read_folder(folder: Path, request: Request) -> list[tuple[Source, Request]]:
    if any((folder / marker).exists() for marker in ROOT_MARKERS):
        raise InputError(f"{folder} is a Zarr group already, and needs no import.")
    headers = [] if request.described else listing(folder, _FOUND_IN_A_FOLDER)
    headers = headers or listing(folder, (".xtekct",))
    logs = [] if headers else _skyscan_logs(folder)
    # Settings that describe the whole scanner were written for the images as they are stored.
    by_hand = {"geometry.beam", "geometry.detector.pixel_mm"} <= request.settings.keys()
    headers = headers or ([] if by_hand else logs)
    if len(headers) > 1:
        raise InputError(f"{folder} holds {', '.join(path.name for path in headers)}: import one of them.")
    if headers:
        return _read_one(headers[0], request)
    if given := request.settings.get("projections"):
        return _read_named(given, request)
    source = read_folder(folder, request)
    source.not_applied += [f"the geometry in {log.name} (import that file to use it)" for log in logs]
    return [(source, request)]


def _skyscan_logs(folder: Path) -> list[Path]:
    """Bruker's reconstruction program leaves a copy of the scan's log, whose name ends in `_rec`."""
    logs = [path for path in listing(folder, (".log",)) if path.is_file() and is_skyscan_log(path)]
    return [path for path in logs if not path.stem.lower().endswith("_rec")] or logs


def _read_named(given: object, request: Request) -> list[tuple[Source, Request]]:
    """Read the sources that the setting `projections` names."""
    patterns: list[Any] = given if isinstance(given, list) else [given]
    if not all(isinstance(pattern, Path) and pattern.suffix.lower() not in DESCRIPTIONS for pattern in patterns):
        raise InputError("projections must name a file, a folder or a pattern of files, or list one of those per bin.")
    rest = replace(request, settings={key: value for key, value in request.settings.items() if key != "projections"})
    return [found for pattern in patterns for found in read_sources(pattern, rest)]


def _read_file(path: Path, request: Request) -> Source:
    if reader := _READERS.get(path.suffix.lower()):
        return reader(path, request)
    if images.is_image(path):
        return images.read_images([path], request)
    known = ", ".join((*_READERS, *images.SUFFIXES, *DESCRIPTIONS))
    raise InputError(f"{path.name} is of no format that can be imported. Known: {known}, or a folder of images.")
