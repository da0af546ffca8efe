"""Which reader a source needs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from polytomo.errors import InputError
from polytomo.importers import images
from polytomo.importers.nikon import read_nikon
from polytomo.importers.settings import DESCRIPTIONS, read_description
from polytomo.importers.source import Request, Source
from polytomo.scan.folder import ROOT_MARKERS

_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5")


def read_sources(pattern: Path, request: Request) -> list[tuple[Source, Request]]:
    """The bins that one SOURCE stands for, each with the settings that hold for it."""
    paths = images.find(pattern.expanduser())
    if not paths:
        raise InputError(f"There is nothing to import at {pattern}: no such file or folder.")
    if len(paths) > 1 and all(path.suffix.lower() in (*images.TIFFS, ".npy") for path in paths):
        return [(images.read_images(paths, request), request)]
    return [found for path in paths for found in _read_one(path, request)]


def _read_one(path: Path, request: Request) -> list[tuple[Source, Request]]:
    if path.is_dir():
        if any((path / marker).exists() for marker in ROOT_MARKERS):
            raise InputError(f"{path} is a Zarr group already, and needs no import.")
        if header := _header_in(path, request):
            return _read_one(header, request)
        given = request.settings.get("projections")
        return _read_named(given, request) if given else [(images.read_folder(path, request), request)]
    if path.suffix.lower() not in DESCRIPTIONS:
        return [(_read_file(path, request), request)]
    described = replace(request, settings=read_description(path) | request.settings, described=True)
    return _read_named(described.settings.get("projections", path.parent), described)


def _read_named(given: object, request: Request) -> list[tuple[Source, Request]]:
    patterns: list[Any] = given if isinstance(given, list) else [given]
    if not all(isinstance(pattern, Path) and pattern.suffix.lower() not in DESCRIPTIONS for pattern in patterns):
        raise InputError("projections must name a file, a folder or a pattern of files, or list one of those a bin.")
    rest = replace(request, settings={key: value for key, value in request.settings.items() if key != "projections"})
    return [found for pattern in patterns for found in read_sources(pattern, rest)]


def _header_in(folder: Path, request: Request) -> Path | None:
    headers = [] if request.described else images.listing(folder, DESCRIPTIONS[:3])
    headers = headers or images.listing(folder, (".xtekct",))
    if len(headers) > 1:
        raise InputError(f"{folder} holds {' and '.join(path.name for path in headers[:3])}: import one of them.")
    return headers[0] if headers else None


def _read_file(path: Path, request: Request) -> Source:
    suffix = path.suffix.lower()
    if suffix in (*images.TIFFS, ".npy"):
        return images.read_images([path], request)
    if suffix == ".xtekct":
        return read_nikon(path, request)
    if suffix == ".mat":
        from polytomo.importers.heltomo import read_heltomo

        return read_heltomo(path, request)
    if suffix in _HDF5:
        from polytomo.importers.hdf5 import read_hdf5

        return read_hdf5(path, request)
    known = ", ".join((*_HDF5, ".mat", *images.TIFFS, ".npy", ".xtekct", *DESCRIPTIONS))
    raise InputError(f"{path.name} is of no format that can be imported. Known: {known}, or a folder of TIFFs.")
