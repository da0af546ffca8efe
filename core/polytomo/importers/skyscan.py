"""Reads a Bruker SkyScan `.log` and its projections.

Conventions, as in TIGRE's reader: with `Rotation Direction=CC` the columns run with the angles, and
`Optical Axis (line)` counts from the last stored row, which is the lowest.
"""

import math
import re
from pathlib import Path

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.filenames import find, in_view_order, listing
from polytomo.importers.folders import name_unused_frames
from polytomo.importers.images import images_among, read_images
from polytomo.importers.ini import Ini
from polytomo.importers.source import FITTED_DEGREES, Request, Source
from polytomo.importers.text import read_text

_NOT_APPLIED = r"postalignment$|croporigin|randommovement|cameraoffset|csstaticrotation"
_PART = re.compile(r"(.*~)\d+")  # the name of one of several connected scans, as `bone_~01`
_MOST_PARTS = 100
_SAME_RATIO = 0.005  # A pixel whose sides differ by less is taken to be square.
_SENSES = {"": 1, "CC": 1, "CCW": 1, "CW": -1}
_SAME_SIZE = 1e-3  # relative: two pixel sizes that differ by less differ only in the log's rounding
_MM_PER_UM = 1e-3
_MOST_LOG_BYTES = 1 << 20  # SkyScan's logs have a few kB, and other programs' can be huge


def is_skyscan_log(path: Path) -> bool:
    text = read_text(path) if 0 < path.stat().st_size < _MOST_LOG_BYTES else ""
    return bool(re.search(r"(?is)\[\s*acquisition\s*\].*rotation step", text))


def read_skyscan(path: Path, request: Request) -> Source:
    log = Ini(path, ("acquisition", "system", "reconstruction"), "a SkyScan log")
    trajectory = log.text("Scanning Trajectory").upper()
    if trajectory not in ("", "ROUND") and not request.settings.keys() & {"z_mm", "vectors"}:
        raise InputError(f"{path.name} is of a {trajectory} scan. Give the source's heights with --set z_mm=.")
    files, step = _projection_files(log, request), log.number("Rotation Step (deg)") or 0
    repeats = math.isclose((len(files) - 1) * step, 360) and "angles_deg" not in request.settings
    count = len(files) - repeats
    angles = _sense(log) * ((log.number("Scanning Start Angle") or 0) + step * np.arange(count))
    source = read_images(files[:count], request)
    source.name, source.notes = path.name, ["The last image repeats the first, and is left out."] * repeats
    _check_size(log, source)
    pixel = _pixel_mm(log, source)
    final_pixel = request.settings.get("geometry.detector.pixel_mm", pixel)
    source.state(
        {
            "signal": "counts",
            "angles_deg": angles if step else None,
            "flip": ("rows",),
            "geometry.beam": "cone",
            "geometry.source_axis_mm": log.number("Object to Source (mm)"),
            "geometry.source_detector_mm": log.number("Camera to Source (mm)"),
            "geometry.detector.pixel_mm": pixel,
            "geometry.detector.offset_mm": _offset_mm(log, source, final_pixel),
        }
    )
    _state_flat(log, source)
    _name_the_parts(log, source)
    _name_the_rest(log, source)
    name_unused_frames(source, path.parent, files, request)
    return source


def _projection_files(log: Ini, request: Request) -> list[Path]:
    """The numbered images with the log's prefix. Previews and reconstructed slices have further letters."""
    if isinstance(given := request.settings.get("projections"), Path):
        files = images_among(find(given))
    else:
        prefixes = "|".join(re.escape(prefix) for prefix in (log.text("Filename Prefix"), log.path.stem) if prefix)
        named = re.compile(rf"({prefixes})_?\d+", re.IGNORECASE)
        files = images_among([path for path in listing(log.path.parent) if named.fullmatch(path.stem)])
    if not files:
        raise InputError(
            f"The projections of {log.path.name} are missing: no numbered images with its name lie beside it. "
            "Put them there, or name them with --set projections=PATTERN."
        )
    files, gap = in_view_order(files, request.settings.get("order"))
    listed = int(log.number("Number of Files") or len(files))
    if gap and not isinstance(request.settings.get("angles_deg"), Path | list):
        raise InputError(f"An image of {log.path.name} is lost, since {gap}.")
    if len(files) not in (listed, listed + 1) and "angles_deg" not in request.settings:
        raise InputError(f"{log.path.name} lists {listed} files, but {len(files)} are there.")
    return files


def _sense(log: Ini) -> int:
    direction = log.text("Rotation Direction").upper()
    if direction not in _SENSES:
        raise InputError(f"{log.path.name} gives the Rotation Direction as {direction[:20]!r}, not as CC or CW.")
    return _SENSES[direction]


def _check_size(log: Ini, source: Source) -> None:
    stored = source.projections.shape[2:]
    listed = (log.number("Number of Rows") or stored[0], log.number("Number of Columns") or stored[1])
    if stored != listed:
        raise InputError(
            f"{log.path.name} gives images of {listed[0]:g} × {listed[1]:g} pixels, but they have {stored[0]} × "
            f"{stored[1]}. If they were binned or cropped, change the log's rows, columns and pixel sizes to match."
        )


def _pixel_mm(log: Ini, source: Source) -> list[float] | None:
    """The binned camera pixel, unless the calibrated size at the axis, which sets Bruker's own voxels, differs."""
    binning = [int(factor) for factor in re.findall(r"\d+", log.text("Camera binning"))] or [1]
    camera = log.number("Camera Pixel Size (um)")
    at_axis, to_axis, to_camera = map(
        log.number, ("Image Pixel Size (um)", "Object to Source (mm)", "Camera to Source (mm)")
    )
    width = camera and camera * binning[0]
    calibrated = at_axis * to_camera / to_axis if at_axis and to_axis and to_camera else None
    if calibrated and not math.isclose(calibrated, width or 0, rel_tol=_SAME_SIZE):
        if width:
            source.notes.append(
                f"The pixel is {calibrated:.6g} µm, from the Image Pixel Size and the distances, "
                f"and not the {width:.6g} µm of the Camera Pixel Size and the binning."
            )
        width = calibrated
    return [float(f"{width * _MM_PER_UM * share:.9g}") for share in (binning[-1] / binning[0], 1)] if width else None


def _offset_mm(log: Ini, source: Source, pixel_mm: list[float] | None) -> list[float] | None:
    """The detector's centre from the central ray, along the rows as they are stored."""
    line, rows = log.number("Optical Axis (line)"), source.projections.shape[2]
    if line is None or pixel_mm is None:
        return None
    source.notes.append(f"The central ray meets row {line:g} from the bottom, as the Optical Axis states.")
    return [(line - (rows - 1) / 2) * pixel_mm[0], 0.0]


def _state_flat(log: Ini, source: Source) -> None:
    """Only images that the scanner has divided by a flat have one open-beam level."""
    if log.text("Flat Field Correction").upper().startswith("OFF"):
        return
    if level := log.number("Reference Intensity"):
        source.stated["flat"] = level
    elif bits := log.number("Depth (bits)"):
        source.assumed["flat"] = 2 ** int(bits) - 1


def _name_the_parts(log: Ini, source: Source) -> None:
    """Name all of several connected scans, which the scanner takes one above the other. Each is a scan of its own."""
    count = int(log.number("Number of connected scans") or 1)
    if count < 2:
        return
    prefix = log.text("Filename Prefix")
    own = _PART.fullmatch(log.path.stem) or _PART.fullmatch(prefix)
    stem = own[1] if own else f"{prefix or log.path.stem}~"
    parts = [f"{stem}{index:02}" for index in range(min(count, _MOST_PARTS))]
    logs = [path.name for path in listing(log.path.parent, (".log",)) if path.stem in parts]
    if len(logs) > 1 and log.path.stem not in parts:
        raise InputError(
            f"{log.path.name} stands for {count} connected scans, one above the other. Import each as a scan of its "
            f"own: {', '.join(logs)}."
        )
    number = int(own[0][len(stem) :]) + 1 if own else int(log.number("Current scan number") or 1)
    source.stated["which of the connected scans they are"] = number
    source.notes.append(
        f"This is only part {number} of {count} connected scans: {', '.join(parts)}. "
        "Import each part's log as a scan of its own."
    )


def _name_the_rest(log: Ini, source: Source) -> None:
    """Record the geometry that the scan will not hold. A job fits the axis, a small roll and the sample's drift."""
    for key, statement in log.switched_on("^imagerotation").items():
        source.cannot_apply(key, statement, "vectors", matters=abs(log.number(key) or 0) > FITTED_DEGREES)
    source.not_applied += log.switched_on(_NOT_APPLIED).values()
    for key in ("Camera X/Y Ratio", "CameraXYRatio"):
        if (ratio := log.number(key) or 1) != 1:
            matters = abs(ratio - 1) > _SAME_RATIO and not log.switched_on("^geometricalcorrection")
            source.cannot_apply(key, f"{key}={ratio:g}", "geometry.detector.pixel_mm", matters=matters)
    if (positions := log.number(key := "Number of Horizontal Offset Positions") or 1) != 1:
        source.not_applied.append(f"{key}={positions:g}")
    shifts = [path.name for path in listing(log.path.parent, (".csv",)) if path.stem.lower().endswith("_ts")]
    source.not_applied += [f"the thermal shifts in {name}" for name in shifts]
