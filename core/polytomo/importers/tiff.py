"""Reads TIFF files, plain or compressed: single images, stacks and hyperstacks."""

import math
import re
from pathlib import Path

import numpy as np
import tifffile

from polytomo.errors import InputError
from polytomo.importers.source import Request, Source
from polytomo.importers.stack import Stack, decoding
from polytomo.importers.units import ms_in

TIFFS = (".tif", ".tiff")
_LOSSY = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
_EXPOSURE = re.compile(r"exposure[ _]?(?:time)?[\s:=]+(\d+\.?\d*(?:e[+-]?\d+)?) ?([a-zµμ]+)", re.IGNORECASE)
_SCREEN_DPI = (1, 72, 96, 150, 300)  # what programs write where they know no pixel size


def read_image(path: Path) -> np.ndarray:
    """Read a file that holds one image of a series."""
    with decoding(path), tifffile.TiffFile(path) as file:
        pages = _full_size(file)
        if len(pages) > 1:
            raise InputError(f"{path.name} has {len(pages)} pages: import it as a source of its own.")
        return _grey(pages[0], path)


def open_stack(path: Path, request: Request) -> np.ndarray | Stack:
    """Open all images of one file, with the axes that it stores them in. The file stays open for the copy."""
    with decoding(path):
        file = request.open_files.enter_context(tifffile.TiffFile(path))
        series = file.series[0] if len(file.series) == 1 else None
        if series is not None and not _is_colour(series.keyframe):
            # ImageJ lists only the first page of a large stack, so an uncompressed one is read as one block.
            if series.dataoffset is not None:
                return np.memmap(path, series.dtype.newbyteorder(file.byteorder), "r", series.dataoffset, series.shape)
            if series.keyframe.ndim > 2:  # tifffile stores a stack of three or four images as the planes of one page.
                return series.asarray()
        pages = _full_size(file)
        hyperstack = series is not None and series.ndim > 3 and len(pages) == np.prod(series.shape[:-2])
        leading = series.shape[:-2] if series is not None and hyperstack else (len(pages),)
    stack = Stack.of(leading, lambda at: _grey(pages[at], path), lambda at: f"Page {at + 1} of {path.name}")
    return stack[0, :, :] if leading == (1,) else stack


def exposure_times(paths: list[Path]) -> np.ndarray:
    """Return the exposure time in ms that each image states, or NaN. If the first states none, no other is opened."""
    times: list[float] = []
    for path in paths:
        with decoding(path), tifffile.TiffFile(path) as file:
            if planes := re.findall(r"<(?:\w+:)?Plane\s[^>]*ExposureTime=[^>]*>", file.ome_metadata or ""):
                times += map(_ome_time, planes)
            elif times or not math.isnan(_exposure_time(file.pages.first)):
                times += [_exposure_time(page.aspage()) for page in _full_size(file)]
            else:
                break
    return np.array(times)


def _ome_time(plane: str) -> float:
    attributes = dict(re.findall(r"""(\w+)=["']([^"']*)""", plane))
    return float(attributes["ExposureTime"]) * (ms_in(attributes.get("ExposureTimeUnit", "s")) or math.nan)


def _exposure_time(page: tifffile.TiffPage) -> float:
    """Return the time in ms from EXIF's tag, or from a line of the description such as `Exposure_time 0.5 s`."""
    if seconds := page.tags.valueof("ExposureTime") or page.tags.valueof("ExifTag", {}).get("ExposureTime"):
        return 1000 * float(seconds[0] / (seconds[1] or math.nan) if isinstance(seconds, tuple) else seconds)
    found = _EXPOSURE.search(page.description)
    return float(found[1]) * (ms_in(found[2]) or math.nan) if found else math.nan


def name_tags(path: Path, source: Source) -> None:
    """Record what the file's tags state about the pixels' size, order and values."""
    with decoding(path), tifffile.TiffFile(path) as file:
        page, unit = file.pages.first, (file.imagej_metadata or {}).get("unit")
        per_unit = page.tags.valueof("XResolution", (1, 1))
        resolution = per_unit[0] / (per_unit[1] or 1)
        found = {
            f"a resolution of {resolution:g} pixels per {unit or _name(page.resolutionunit)}": resolution
            and (unit or resolution not in _SCREEN_DPI),
            "a pixel size in its OME metadata": "PhysicalSizeX" in (file.ome_metadata or ""),
            "that 0 is white": page.photometric == tifffile.PHOTOMETRIC.MINISWHITE,
            "JPEG compression, which may have changed its values": page.compression in _LOSSY,
        }
        if (orientation := page.tags.valueof("Orientation", 1)) != 1:
            source.cannot_apply("Orientation", f"Orientation={_name(orientation)}", "flip", "axes", "vectors")
    source.not_applied += [statement for statement, holds in found.items() if holds]


def _full_size(file: tifffile.TiffFile) -> list[tifffile.TiffPage | tifffile.TiffFrame]:
    """The pages that are no thumbnails."""
    pages = list(file.pages)
    return [page for page in pages if not getattr(page, "is_reduced", False)] or pages


def _is_colour(page: tifffile.TiffPage) -> bool:
    return page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.CONTIG


def _grey(page: tifffile.TiffPage | tifffile.TiffFrame, path: Path) -> np.ndarray:
    if page.keyframe is not None and page.keyframe.samplesperpixel > 1:
        raise InputError(f"{path.name} is a colour image, but a projection has one value per pixel.")
    with decoding(path):
        return page.asarray()


def _name(value: object) -> str:
    return str(getattr(value, "name", value)).lower()
