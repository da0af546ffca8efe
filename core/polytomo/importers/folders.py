"""Reads a folder of images. Its flats, darks and list of angles are told by their names."""

import re
from pathlib import Path

from polytomo.importers.filenames import listing, span
from polytomo.importers.images import images_among, read_frames, read_images
from polytomo.importers.source import Request, Source

_ROLES = {
    "flat": re.compile(r"(^|[^a-z])((flat|white|bright|open[ _-]?beam)(s|[ _-]?fields?)?|ob|ff)([^a-z]|$)", re.I),
    "dark": re.compile(r"(^|[^a-z])(dark(s|[ _-]?(fields?|current))?|df|dc)([^a-z]|$)", re.I),
}
_LISTS = (".txt", ".csv", ".tsv", ".ang", ".npy")


def read_folder(folder: Path, request: Request) -> Source:
    entries = listing(folder)
    roles = {role: _named_like(role, entries) for role in _ROLES}
    projections = images_among([path for path in entries if not any(path in paths for paths in roles.values())])
    source = read_images(projections or images_among(entries) or [folder], request)
    for role, paths in roles.items():
        files = images_among(paths, like=projections[0]) if projections else []
        if files and role not in request.settings:
            setattr(source, role, read_frames(files, request, source.projections))
            source.notes.append(f"{role}: {span(files)}, by their names.")
    lists = [path for path in listing(folder, _LISTS) if re.search("angle|theta", path.stem, re.IGNORECASE)]
    if len(lists) == 1:
        source.assumed["angles_deg"] = lists[0]
    return source


def name_unused_frames(source: Source, folder: Path, projections: list[Path], request: Request) -> None:
    """Name the flats and darks beside a scanner's header. Only images that take a flat of the user's need the dark."""
    entries = sorted(set(listing(folder)) - set(projections))
    raw = isinstance(request.settings.get("flat"), Path | list)
    for role in _ROLES:
        if role not in request.settings and (files := images_among(_named_like(role, entries))):
            source.cannot_apply(role, f"{span(files)}, named like a {role}", role, matters=raw)


def _named_like(role: str, paths: list[Path]) -> list[Path]:
    return [path for path in paths if _ROLES[role].search(path.stem)]
