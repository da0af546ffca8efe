"""Reads TIFF files, plain or compressed: single images, stacks and hyperstacks."""

from pathlib import Path

import numpy as np
import tifffile

from polytomo.errors import InputError
from polytomo.importers.source import Request
from polytomo.importers.stack import Stack, decoding

TIFFS = (".tif", ".tiff")
_LOSSY = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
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


def geometry_tags(path: Path) -> list[str]:
    """What the file's tags state about the pixels' size, order and values."""
    with decoding(path), tifffile.TiffFile(path) as file:
        page, unit = file.pages.first, (file.imagej_metadata or {}).get("unit")
        per_unit = page.tags.valueof("XResolution", (1, 1))
        resolution = per_unit[0] / (per_unit[1] or 1)
        found = {
            f"a resolution of {resolution:g} pixels per {unit or _name(page.resolutionunit)}": resolution
            and (unit or resolution not in _SCREEN_DPI),
            "a pixel size in its OME metadata": "PhysicalSizeX" in (file.ome_metadata or ""),
            f"Orientation={_name(page.tags.valueof('Orientation'))}": page.tags.valueof("Orientation", 1) != 1,
            "that 0 is white": page.photometric == tifffile.PHOTOMETRIC.MINISWHITE,
            "JPEG compression, which may have changed its values": page.compression in _LOSSY,
        }
    return [statement for statement, holds in found.items() if holds]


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
