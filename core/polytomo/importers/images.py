"""TIFF files and `.npy` arrays, and finding them as people name them."""

import fnmatch
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from polytomo.errors import InputError
from polytomo.importers.source import Frames, Request, Source
from polytomo.scan.folder import is_litter

TIFFS = (".tif", ".tiff")
_ROLES = {
    "flat": re.compile(r"(^|[^a-z])((flat|white|bright|open[ _-]?beam)(s|[ _-]?fields?)?|ob|ff)([^a-z]|$)", re.I),
    "dark": re.compile(r"(^|[^a-z])(dark(s|[ _-]?(fields?|current))?|df|dc)([^a-z]|$)", re.I),
}
_NUMBERS = re.compile(r"(\d+(?:\.\d+)?)", re.ASCII)
_TIFF_DAMAGE = (ValueError, OSError, RuntimeError, KeyError, IndexError, ImportError)


def find(pattern: Path) -> list[Path]:
    """The files or folders that a path with wildcards names, in any letter case, with `img2` before `img10`."""
    if pattern.exists():
        return [pattern]
    parents = [pattern.parent] if pattern.parent == pattern else find(pattern.parent)
    found = [path for parent in parents if parent.is_dir() for path in listing(parent)]
    return [path for path in found if fnmatch.fnmatchcase(path.name.lower(), pattern.name.lower())]


def listing(folder: Path, suffixes: Sequence[str] | None = None) -> list[Path]:
    paths = [path for path in folder.iterdir() if not is_litter(path.name) and not path.name.startswith(".")]
    return sorted((path for path in paths if not suffixes or path.suffix.lower() in suffixes), key=_natural)


def read_folder(folder: Path, request: Request) -> Source:
    """A TIFF a view. Flats and darks are told by their names, or their folders' names, and so is a list of angles."""
    entries = listing(folder)
    roles = {role: [path for path in entries if pattern.search(path.stem)] for role, pattern in _ROLES.items()}
    rest = [path for path in entries if not any(path in paths for paths in roles.values())]
    rest = rest if _tiffs(rest, deep=False) or _tiffs(rest) else entries
    source = read_images(_tiffs(rest, deep=False) or _tiffs(rest) or [folder], request)
    for role, paths in roles.items():
        if rest is not entries and _tiffs(paths) and role not in request.settings:
            setattr(source, role, read_frames(_tiffs(paths), request, source.projections))
            source.notes.append(f"{role}: {_span(_tiffs(paths))}, by their names.")
    lists = [
        path for path in listing(folder, (".txt", ".csv", ".ang", ".npy")) if re.search("angle|theta", path.stem, re.I)
    ]
    if len(lists) == 1:
        source.assumed["angles_deg"] = lists[0]
    return source


def read_images(paths: list[Path], request: Request) -> Source:
    """Projections from one array, one TIFF of any number of pages, or a series of files."""
    if len(paths) > 1 and len(series := {_NUMBERS.sub("#", path.stem.lower()): path.name for path in paths}) > 1:
        raise InputError(
            f"{paths[0].parent} holds several series of images ({', '.join(list(series.values())[:4])}). "
            "Name the projections with a pattern such as 'proj_*.tif', and the others with --set flat= and dark=."
        )
    array = _open(paths, request)
    frames = Frames.of(array, _span(paths), request.settings.get("axes"))
    source = Source(paths[0].name, frames, uneven=_numbering_fault(paths))
    if "axes" not in request.settings and len(array.shape) < 4:
        read_as = "view, column" if len(array.shape) == 2 else "view, row, column"
        source.notes.append(f"{_span(paths)}: shape {list(array.shape)}, read as {read_as}; --set axes= changes that.")
    return source


def read_frames(paths: list[Path], request: Request, like: Frames) -> Frames:
    """Flats, darks or a mask, with the axes that make their shape fit the projections'."""
    array = _open(_tiffs(paths) or paths, request)
    bins, _, rows, columns = like.shape
    sides = {"bin": bins, "row": rows, "column": columns}
    layouts = ["row column", "bin row column", "bin view row column", "view row column"]
    layouts += ["column", "bin column", "view column"] if rows == 1 else []
    for axes in (layout.split() for layout in layouts):
        if len(axes) == len(array.shape) and all(sides.get(a, n) == n for a, n in zip(axes, array.shape, strict=True)):
            return Frames.of(array, _span(paths), axes)
    raise InputError(f"{_span(paths)} has the shape {list(array.shape)}, but a view has {rows} × {columns} pixels.")


def load_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path.name} is not a whole .npy array of numbers ({error}).") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise InputError(f"{path.name} is not a .npy array of numbers.")
    return array


class _Pages:
    """A lazy array of equal images, a file each or all pages of one file."""

    def __init__(self, paths: list[Path], request: Request) -> None:
        self._paths = paths
        self._file = None if len(paths) > 1 else request.open_files.enter_context(_open_tiff(paths[0]))
        first = self._page(0)
        self.shape, self.dtype = (len(self._file.pages if self._file else paths), *first.shape), first.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([self._like_first(at)[index[1:]].copy() for at in range(*index[0].indices(self.shape[0]))])

    def _like_first(self, at: int) -> np.ndarray:
        image = self._page(at)
        if image.shape != self.shape[1:] or not np.can_cast(image.dtype, self.dtype):
            where = f"Page {at + 1} of {self._paths[0].name}" if self._file else self._paths[at].name
            raise InputError(
                f"{where} holds {image.dtype} of shape {list(image.shape)}, "
                f"but the first holds {self.dtype} of shape {list(self.shape[1:])}."
            )
        return image

    def _page(self, at: int) -> np.ndarray:
        path = self._paths[0 if self._file else at]
        if path.suffix.lower() == ".npy":
            return load_array(path)
        try:
            if self._file:
                return _grey(self._file.pages[at], path)
            with _open_tiff(path) as file:
                if len(file.pages) > 1:
                    raise InputError(f"{path.name} has {len(file.pages)} pages: import it as a source of its own.")
                return _grey(file.pages[0], path)
        except InputError:
            raise
        except Exception as error:  # A damaged TIFF fails in whichever decompressor it names.
            raise InputError(f"{path.name} is cut short, damaged or compressed in an unknown way: {error}") from None


def _open(paths: list[Path], request: Request) -> "np.ndarray | _Pages":
    if paths[0].is_dir():
        raise InputError(f"The folder {paths[0]} holds no TIFF images, .xtekct header or description.")
    if len(paths) == 1 and paths[0].suffix.lower() == ".npy":
        return load_array(paths[0])
    if len(paths) == 1:
        with _open_tiff(paths[0]) as file:
            series = file.series[0] if len(file.series) == 1 else None
            if series is not None and series.dataoffset is not None and not _is_colour(series.keyframe):
                return _mapped(paths[0], series.dataoffset, series.dtype.newbyteorder(file.byteorder), series.shape)
    pages = _Pages(paths, request)
    if len(paths) == 1 and series is not None and len(series.shape) > 3:
        raise InputError(f"{paths[0].name} is a compressed hyperstack: save it uncompressed, or one file a bin.")
    return pages[(slice(None),)][0] if pages.shape[0] == 1 else pages


def _mapped(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """Uncompressed stacks, among them ImageJ's large ones, which list only their first page."""
    try:
        return np.memmap(path, dtype, "r", offset, shape)
    except ValueError:
        raise InputError(f"{path.name} is cut short.") from None


def _open_tiff(path: Path) -> tifffile.TiffFile:
    try:
        return tifffile.TiffFile(path)
    except _TIFF_DAMAGE as error:
        raise InputError(f"{path.name} is not a whole TIFF file ({error}).") from None


def _is_colour(page: tifffile.TiffPage) -> bool:
    return page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.CONTIG


def _grey(page: "tifffile.TiffPage | tifffile.TiffFrame", path: Path) -> np.ndarray:
    if page.keyframe is not None and page.keyframe.samplesperpixel > 1:
        raise InputError(f"{path.name} is a colour image, but a projection has one value a pixel.")
    return page.asarray()


def _tiffs(paths: list[Path], deep: bool = True) -> list[Path]:
    """The TIFFs among `paths`, and in the folders among them."""
    inside = [file for path in paths if deep and path.is_dir() for file in listing(path, TIFFS)]
    return [path for path in paths if path.suffix.lower() in TIFFS and path.is_file()] + inside


def _natural(path: Path) -> list[tuple[float, str]]:
    parts = _NUMBERS.split(path.stem.lower())
    return [(float(part), "") if at % 2 else (-1.0, part) for at, part in enumerate(parts)] + [(-1.0, path.name)]


def _span(paths: list[Path]) -> str:
    return paths[0].name if len(paths) == 1 else f"{len(paths)} files from {paths[0].name} to {paths[-1].name}"


def _numbering_fault(paths: list[Path]) -> str | None:
    """A lost or doubled file would shift every later view to its neighbour's angle."""
    numbers = np.array([[float(word) for word in _NUMBERS.findall(path.stem)] for path in paths])
    varying = numbers[:, np.ptp(numbers, axis=0) > 0]
    if len(paths) < 3 or not varying.size:
        return None
    steps = np.diff(varying[:, 0])
    odd = np.flatnonzero((np.abs(steps - np.median(steps)) > 0.3 * np.median(steps)) | (steps == 0))
    return (
        f"the files are not evenly numbered: {paths[odd[0] + 1].name} follows {paths[odd[0]].name}"
        if len(odd)
        else None
    )
