"""A Nikon X-Tek `.xtekct` header with its TIFFs, which the scanner has already divided by a flat."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers import images
from polytomo.importers.source import Request, Source
from polytomo.importers.text import mm_in, number, read_text

_OFFSETS = (
    "DetectorOffsetX", "DetectorOffsetY", "CentreOfRotation", "CentreOfRotationTop", "CentreOfRotationBottom",
    "ObjectOffsetX", "ObjectRoll", "ObjectTilt",
)  # fmt: skip


class _Header:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._fields: dict[str, set[str]] = {}
        section = "xtekct"
        for line in read_text(path).split("\n"):
            if heading := re.match(r"\s*\[\s*(.*?)\s*\]", line):
                section = heading[1].lower()
            elif section == "xtekct" and (entry := re.match(r"\s*(\w+)\s*[=:](.*)", line)):
                self._fields.setdefault(entry[1].lower(), set()).add(re.split(r"\s[;#]", entry[2])[0].strip(" \t\"'"))
        if not self._fields:
            raise InputError(f"{path.name} is not a Nikon header: it has no [XTekCT] section.")

    def text(self, key: str) -> str:
        first, *others = sorted(self._fields.get(key.lower(), {""}))
        if others:
            raise InputError(f"{self.path.name} gives {key} twice, as {first!r} and as {others[0]!r}.")
        return first

    def number(self, key: str) -> float | None:
        if (word := self.text(key)) and number(word) is None:
            raise InputError(f"{self.path.name} gives {key} as {word[:40]!r}, which is not a number.")
        return number(word)

    def length(self, key: str) -> float | None:
        value, scale = self.number(key), mm_in(self.text("Units") or "mm")
        if scale is None:
            raise InputError(f"{self.path.name} gives its Units as {self.text('Units')!r}, which is no length.")
        return None if value is None else value * scale


def read_nikon(path: Path, request: Request) -> Source:
    header = _Header(path)
    given = request.settings.get("projections")
    files = images.find(given) if isinstance(given, Path) else _projection_files(header)
    count = int(header.number("Projections") or len(files))
    if not files:
        raise InputError(
            f"The projections of {path.name} are missing: no TIFF files such as {header.text('Name')}_0001.tif lie "
            "beside it. Put them there, or name them with --set projections=PATTERN."
        )
    source = images.read_images(files[:count] if len(files) == count + 1 else files, request)
    source.name, source.notes = path.name, _notes(header, request, len(files) == count + 1)
    _check_shape(header, source, count)
    source.stated = _stated(header, count)
    return source


def _projection_files(header: _Header) -> list[Path]:
    """Those that bear the header's name, or else all beside it: people rename them."""
    folders = [*images.find(header.path.parent / (header.text("InputFolderName") or ".")), header.path.parent]
    files = next(filter(None, (images.listing(folder, images.TIFFS) for folder in folders if folder.is_dir())), [])
    own = re.compile(re.escape(header.text("Name")) + r"\W?_?\d+", re.IGNORECASE)
    return [file for file in files if own.fullmatch(file.stem)] or files


def _stated(header: _Header, count: int) -> dict[str, Any]:
    pixel = [header.length("DetectorPixelSizeY"), header.length("DetectorPixelSizeX")]
    stated = {
        "signal": "counts",
        "flat": header.number("WhiteLevel"),
        "angles_deg": _angles(header, count),
        "geometry.beam": "cone",
        "geometry.source_axis_mm": header.length("SrcToObject"),
        "geometry.source_detector_mm": header.length("SrcToDetector"),
        "geometry.detector.pixel_mm": None if None in pixel else pixel,
    }
    return {key: value for key, value in stated.items() if value is not None}


def _angles(header: _Header, count: int) -> Path | np.ndarray | None:
    """The angles that the scanner logged, where it did, or else the nominal ones."""
    logs = [path for path in images.listing(header.path.parent) if path.name.lower().endswith((".ang", "_ctdata.txt"))]
    step = header.number("AngularStep")
    if len(logs) > 1:
        logs = [path for path in logs if path.name.lower().startswith(header.text("Name").lower())]
    if logs:
        return logs[0]
    return None if step is None else (header.number("InitialAngle") or 0) + step * np.arange(count)


def _check_shape(header: _Header, source: Source, count: int) -> None:
    _, views, rows, columns = source.projections.shape
    if views != count:
        cause = f" ({source.uneven})" if source.uneven else ""
        raise InputError(f"{header.path.name} lists {count} projections, but {views} are there{cause}.")
    sizes = [(header.number(f"{kind}PixelsY"), header.number(f"{kind}PixelsX")) for kind in ("Detector", "Region")]
    if (rows, columns) not in sizes and None not in sizes[0]:
        raise InputError(
            f"{header.path.name} gives a detector of {sizes[0][0]:g} × {sizes[0][1]:g} pixels, but the images have "
            f"{rows} × {columns}. If they were binned or cropped, change DetectorPixels and DetectorPixelSize to match."
        )


def _notes(header: _Header, request: Request, one_more: bool) -> list[str]:
    notes = ["The last image is one more than the header lists, and is left out."] if one_more else []
    offsets = [f"{key}={value:g}" for key in _OFFSETS if (value := header.number(key))]
    offsets += [f"{key}={value:g}" for key in ("RegionStartX", "RegionStartY") if (value := header.number(key))]
    if offsets and "geometry.detector.offset_mm" not in request.settings:
        notes.append(
            f"Not applied, since the header does not state their signs: {', '.join(offsets)}. "
            "Give --set geometry.detector.offset_mm=[ROW,COLUMN], or reconstruct with --correct pixels,axis."
        )
    return notes
