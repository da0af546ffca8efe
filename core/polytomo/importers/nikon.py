"""Reads a Nikon X-Tek `.xtekct` header and its TIFFs, which the scanner has already divided by a flat.

Conventions, as in the readers of CIL and TIGRE: an image starts at its top row, and its columns run against
the header's angles. The scanner may add one image that repeats the first.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.filenames import find, in_view_order, listing
from polytomo.importers.folders import name_unused_frames
from polytomo.importers.images import read_images
from polytomo.importers.ini import Ini
from polytomo.importers.lists import Reading, read_list
from polytomo.importers.quantities import ANGLES
from polytomo.importers.series import read_angles
from polytomo.importers.source import FITTED_DEGREES, Request, Source
from polytomo.importers.tiff import TIFFS
from polytomo.importers.units import degrees_in, mm_in

# The header does not state the signs of these, and other readers disagree on them.
_AXIS_OFFSETS = r"(detector|object)offset|centreofrotation"
_TILTS = r"^(object|detector)?(tilt|roll|skew|yaw|pitch)[xyz]?$"
_OFFSET = "geometry.detector.offset_mm"
_LOGS = (".ang", "_ctdata.txt")


def read_nikon(path: Path, request: Request) -> Source:
    header = Ini(path, ("xtekct", "ctpro"), "a Nikon header")
    files = _projection_files(header, request)
    count = int(header.number("Projections") or len(files))
    _check_files(header, files, count, request)
    source = read_images(files[:count], request)
    source.name, source.notes = path.name, []
    if len(files) > count:
        source.notes.append("The last image is one more than the header lists, and is left out.")
    _check_size(header, source)
    pixel = [_length(header, "DetectorPixelSizeY"), _length(header, "DetectorPixelSizeX")]
    source.state(
        {
            "signal": "counts",
            "flat": header.number("WhiteLevel"),
            "dark": header.number("BlackLevel") or None,
            "angles_deg": _angles(header, count, source, request),
            "geometry.beam": "cone",
            "geometry.source_axis_mm": _length(header, "SrcToObject"),
            "geometry.source_detector_mm": _length(header, "SrcToDetector"),
            "geometry.detector.pixel_mm": None if None in pixel else pixel,
            _OFFSET: _region_offset_mm(header, source, pixel),
        }
    )
    if not _is_turned_by_hand(header, source, request):
        source.stated["flip"] = ("rows", "columns")
    _name_the_rest(header, source)
    name_unused_frames(source, path.parent, files, request)
    return source


def _name_the_rest(header: Ini, source: Source) -> None:
    """Record the geometry whose sign is unknown. A job fits the axis and small tilts, but nothing larger."""
    for key, statement in header.switched_on(_TILTS).items():
        source.cannot_apply(key, statement, "vectors", matters=abs(header.number(key) or 0) > FITTED_DEGREES)
    to_detector = _length(header, "SrcToDetector") or math.inf
    for key, statement in header.switched_on(_AXIS_OFFSETS).items():
        is_height = key.lower() == "detectoroffsety"
        degrees = math.degrees(math.atan2(abs(_length(header, key) or 0), to_detector)) if is_height else 0
        source.cannot_apply(key, statement, _OFFSET, "vectors", matters=degrees > FITTED_DEGREES)
    for key, statement in header.switched_on("flip|mirror").items():
        source.cannot_apply(key, statement, "flip", "vectors")
    source.not_applied += header.switched_on("dark").values()


def _region_offset_mm(header: Ini, source: Source, pixel_mm: list[float | None]) -> list[float] | None:
    """Return the images' centre from the detector's, along the stored rows and columns, if they show only a region."""
    offset = []
    for axis, pixels, mm in zip("YX", source.projections.shape[2:], pixel_mm, strict=True):
        spare = (header.number(f"DetectorPixels{axis}") or pixels) - pixels
        start = header.number(f"RegionStart{axis}")
        offset.append((start - spare / 2) * mm if mm and start is not None and 0 <= start <= spare else 0.0)
    return offset if any(offset) else None


def _length(header: Ini, key: str) -> float | None:
    value, scale = header.number(key), mm_in(header.text("Units") or "mm")
    if scale is None:
        raise InputError(f"{header.path.name} gives its Units as {header.text('Units')!r}, which is no length.")
    return None if value is None else value * scale


def _projection_files(header: Ini, request: Request) -> list[Path]:
    """The images that bear the header's name, or else all beside it, since people rename them."""
    if isinstance(given := request.settings.get("projections"), Path):
        files = [file for path in find(given) for file in (listing(path, TIFFS) if path.is_dir() else [path])]
    else:
        subfolder = header.text("InputFolderName").replace("\\", "/") or "."
        folders = [folder for folder in (*find(header.path.parent / subfolder), header.path.parent) if folder.is_dir()]
        files = next(filter(None, (listing(folder, TIFFS) for folder in folders)), [])
        files = [file for file in files if _own_number(header, file) is not None] or files
    if not files:
        raise InputError(
            f"The projections of {header.path.name} are missing: no TIFF files such as {header.text('Name')}_0001.tif "
            "lie beside it. Put them there, or name them with --set projections=PATTERN."
        )
    return in_view_order(files, request.settings.get("order"))[0]


def _own_number(header: Ini, file: Path) -> int | None:
    """The image's number, if it is named as the scanner names its images."""
    match = re.fullmatch(re.escape(header.text("Name")) + r"\W?_?(\d+)", file.stem, re.IGNORECASE)
    return int(match[1]) if match else None


def _check_files(header: Ini, files: list[Path], count: int, request: Request) -> None:
    """With the extra image at the end, the right count of files does not show that none is lost."""
    gap = in_view_order(files[:count], request.settings.get("order"))[1]
    if _own_number(header, files[0]) == 2:
        gap = f"the first is {files[0].name}"
    if len(files) > 1 and len(files) not in (count, count + 1):
        cause = f" ({gap})" if gap else ""
        raise InputError(f"{header.path.name} lists {count} projections, but {len(files)} are there{cause}.")
    if gap and not isinstance(request.settings.get("angles_deg"), Path | list):
        raise InputError(f"An image of {header.path.name} is lost, since {gap}. Restore it, or list angles_deg.")


def _check_size(header: Ini, source: Source) -> None:
    _, views, rows, columns = source.projections.shape
    if views != (listed := header.number("Projections") or views):
        raise InputError(f"{header.path.name} lists {listed:g} projections, but {views} are there.")
    sizes = [(header.number(f"{kind}PixelsY"), header.number(f"{kind}PixelsX")) for kind in ("Detector", "Region")]
    if (rows, columns) not in sizes and None not in sizes[0]:
        raise InputError(
            f"{header.path.name} gives a detector of {sizes[0][0]:g} × {sizes[0][1]:g} pixels, but the images have "
            f"{rows} × {columns}. If they were binned or cropped, change DetectorPixels and DetectorPixelSize to match."
        )


def _angles(header: Ini, count: int, source: Source, request: Request) -> Reading | np.ndarray | None:
    """The angles that the scanner logged, where it did, or else the nominal ones."""
    logs = [path for path in listing(header.path.parent) if path.name.lower().endswith(_LOGS)]
    if len(logs) > 1:
        logs = [path for path in logs if path.name.lower().startswith(header.text("Name").lower())]
    step = header.number("AngularStep")
    if logs and header.is_off("AngleFile_Use"):
        source.not_applied.append(f"the angles in {logs[0].name}, since the header has AngleFile_Use=False")
    elif logs and "angles_deg" not in request.settings:
        logged = read_list(logs[0], ANGLES, (count, count + 1))
        source.notes.append(f"angles_deg: {logged} of {logs[0].name}.")
        angles = logged.values[:count]
        if _run_against(header, angles * (degrees_in(logged.unit) or 1)):
            angles = -angles
            source.notes.append(f"The angles of {logs[0].name} run against AngularStep, and are negated.")
        columns = [(heading, values[:count]) for heading, values in logged.other_columns]
        return replace(logged, values=angles, other_columns=columns)
    return None if step is None else (header.number("InitialAngle") or 0) + step * np.arange(count)


def _is_turned_by_hand(header: Ini, source: Source, request: Request) -> bool:
    """Whether the user's own poses, or angles in the opposite sense, already suit the images as they are stored."""
    if "vectors" in request.settings or "angles_deg" not in request.settings:
        return "vectors" in request.settings
    scratch = replace(source, notes=[])
    helical = "z_mm" in request.settings
    angles = read_angles(request.settings["angles_deg"], request.settings.get("angle_unit"), scratch, helical)
    turned = _run_against(header, angles)
    if turned:
        source.notes.append("The given angles run against the header's, so the images are not flipped.")
    return turned


def _run_against(header: Ini, angles_deg: np.ndarray) -> bool:
    travel = np.diff(np.unwrap(angles_deg, period=360)).sum()
    return bool(travel * (header.number("AngularStep") or 1) < 0)
