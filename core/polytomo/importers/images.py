"""Reads frames from TIFF, PNG and BMP images and from `.npy` arrays: one file, or a series with a file per view."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers import tiff
from polytomo.importers.dicom import DICOMS, dicom_frames, is_dicom, read_dicom
from polytomo.importers.filenames import in_view_order, listing, span
from polytomo.importers.source import AXES, Frames, Request, Source
from polytomo.importers.stack import Stack, decoding
from polytomo.importers.tiff import TIFFS

BITMAPS = (".png", ".bmp")
_NUMPY = ".npy"
# A folder's projections are of the first of these kinds that it holds: beside TIFFs, a PNG is a preview.
_KINDS: tuple[Callable[[Path], bool], ...] = (
    lambda path: path.suffix.lower() in TIFFS,
    is_dicom,
    lambda path: path.suffix.lower() == ".png",
    lambda path: path.suffix.lower() == ".bmp",
)
SUFFIXES = (*TIFFS, *BITMAPS, *DICOMS, _NUMPY)


def is_image(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or is_dicom(path)


def images_among(paths: list[Path], like: Path | None = None) -> list[Path]:
    """The images of one kind among `paths` or, failing that, in the folders among them. `like` sets the kind."""
    inside = [file for path in paths if path.is_dir() for file in listing(path)]
    for kind in (kind for kind in _KINDS if like is None or kind(like)):
        own, deeper = ([path for path in files if path.is_file() and kind(path)] for files in (paths, inside))
        if own or deeper:
            return own + deeper if like else own or deeper
    return []


def read_images(paths: list[Path], request: Request) -> Source:
    """Read projections from one array, one file of any number of frames, or a series of files."""
    if is_dicom(paths[0]):
        return read_dicom(paths, request)
    paths, uneven = in_view_order(paths, request.settings.get("order"))
    array = _open(paths, request)
    frames = Frames.of(array, span(paths), request.settings.get("axes"))
    source = Source(paths[0].name, frames, files=[path.name for path in paths], uneven=uneven)
    if paths[0].suffix.lower() in TIFFS:
        source.projections = frames.exposed({"time": tiff.exposure_times(paths)})
        tiff.name_tags(paths[0], source)
    if "axes" not in request.settings and (len(array.shape) < 4 or paths[0].suffix.lower() != _NUMPY):
        read_as = "view, column" if len(array.shape) == 2 else ", ".join(AXES[-len(array.shape) :])
        source.notes.append(f"{span(paths)}: shape {list(array.shape)}, read as {read_as}; --set axes= changes that.")
    return source


def read_frames(paths: list[Path], request: Request, like: Frames) -> Frames:
    """Read flats, darks or a mask, with the axes that make their shape fit the projections'."""
    files = [file for path in paths for file in (images_among([path]) or [path])]
    files = [file for file in files if is_image(file)] or files
    if is_dicom(files[0]):
        stack, exposure = dicom_frames(files, request)
        array = stack[0, :, :] if stack.shape[0] == 1 else stack
    else:
        array = _open(files, request)
        exposure = {"time": tiff.exposure_times(files)} if files[0].suffix.lower() in TIFFS else {}
    bins, _, rows, columns = like.shape
    sides = {"bin": bins, "row": rows, "column": columns}
    layouts = ["row column", "bin row column", "bin view row column", "view row column"]
    layouts += ["column", "bin column", "view column"] if rows == 1 else []
    for axes in (layout.split() for layout in layouts):
        if len(axes) == len(array.shape) and all(sides.get(a, n) == n for a, n in zip(axes, array.shape, strict=True)):
            return Frames.of(array, span(files), axes).exposed(exposure)
    raise InputError(f"{span(files)} has the shape {list(array.shape)}, but a view has {rows} × {columns} pixels.")


def load_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path.name} is not a whole .npy array of numbers ({error}).") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise InputError(f"{path.name} is not a .npy array of numbers.")
    return array


def _open(paths: list[Path], request: Request) -> Any:
    """An array, or a lazy one, of all that the files hold."""
    if paths[0].is_dir():
        raise InputError(f"The folder {paths[0]} holds no images, scanner's header or description.")
    if len(paths) > 1:
        return Stack.of((len(paths),), lambda at: _read_image(paths[at]), lambda at: paths[at].name)
    return tiff.open_stack(paths[0], request) if paths[0].suffix.lower() in TIFFS else _read_image(paths[0])


def _read_image(path: Path) -> np.ndarray:
    if path.suffix.lower() == _NUMPY:
        return load_array(path)
    return _read_bitmap(path) if path.suffix.lower() in BITMAPS else tiff.read_image(path)


def _read_bitmap(path: Path) -> np.ndarray:
    """Read a grey image, which programs often save as three equal colours. Pillow would cut those to 8 bits."""
    import imagecodecs

    decode = imagecodecs.png_decode if path.suffix.lower() == ".png" else imagecodecs.bmp_decode
    with decoding(path):
        image = np.atleast_3d(decode(path.read_bytes()))
    if image.shape[2] > 2 and np.ptp(image[..., :3], axis=2).any():
        raise InputError(f"{path.name} is a colour image, but a projection has one value per pixel.")
    return image[..., 0]
