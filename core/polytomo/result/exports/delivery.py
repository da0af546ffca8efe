"""Hand an export's files to the disk or to a zip that is sent as it is made."""

import gzip
import io
import zipfile
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from polytomo.errors import InputError, unknown
from polytomo.publish import staged
from polytomo.result.reader import Result

FORMATS = ("dicom", "nifti", "tiff")
IMAGES = {"materials": "materials", "residual": "materials/residual", "mono": "materials/mono"}

File = tuple[str, Iterable[bytes]]
_SUFFIXES = {"nifti": (".nii", ".nii.gz"), "tiff": (".tif", ".tiff")}


def export(
    result: Result, path: str | PathLike[str], format: str, overwrite: bool = False, image: str | None = None
) -> None:
    """Write a folder of files; or one file, if `path` ends as that format's files do."""
    files, name = _files(result, format, image), Path(path).name.lower()
    named = next((one for one, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)
    if named not in (None, format):
        raise InputError(f"{path} is named as a {named} file, but the format is {format}.")
    with staged(path, overwrite) as draft:
        for inner, parts in files:
            target = draft if named else draft / inner
            target.parent.mkdir(parents=True, exist_ok=True)
            with (
                gzip.open(target, "wb", compresslevel=1)
                if named and name.endswith(".gz")
                else target.open("wb") as file
            ):
                file.writelines(parts)


def export_zip(result: Result, format: str, image: str | None = None) -> Iterator[bytes]:
    """The same files as a zip. What cannot be exported raises here, before the first byte."""
    return zipped(_files(result, format, image))


def _files(result: Result, format: str, image: str | None) -> Iterable[File]:
    """Each format's library is loaded only when asked for."""
    chosen = _choose(result, image)
    if format == "dicom":
        from polytomo.result.exports.dicom import DicomStudy

        return DicomStudy(chosen).files()
    if format == "nifti":
        from polytomo.result.exports.nifti import nifti_parts

        return [(f"{image or 'result'}.nii", nifti_parts(chosen))]
    if format == "tiff":
        from polytomo.result.exports.tiff import tiff_parts

        return [(f"{image or 'result'}.ome.tif", tiff_parts(chosen))]
    raise InputError(unknown("format", format, FORMATS))


def _choose(result: Result, name: str | None) -> Result:
    if name is None:
        return result
    image = result.image(IMAGES.get(name, name)) if name.isidentifier() else None
    if image is None:
        raise InputError(f"The result has no image {name!r}. Decomposing it adds {', '.join(IMAGES)}.")
    return image


class _Outbox(io.RawIOBase):
    """A file that cannot seek, and gives up what has been written so far."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(self._parts[-1])

    def drain(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


def zipped(files: Iterable[File]) -> Iterator[bytes]:
    """A zip of (name, parts), given out part by part."""
    outbox = _Outbox()
    with zipfile.ZipFile(outbox, "w") as archive:
        for name, parts in files:
            with archive.open(name, "w", force_zip64=True) as entry:
                for part in parts:
                    entry.write(part)
                    yield outbox.drain()
    yield outbox.drain()
