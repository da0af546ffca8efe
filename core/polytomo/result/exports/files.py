"""Writes an export's files to the disk, or into a zip that is sent as it is made."""

import gzip
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

from polytomo.errors import InputError, unknown
from polytomo.publish import staged
from polytomo.result.exports import sidecar
from polytomo.result.exports.deidentify import deidentified
from polytomo.result.exports.zips import File, zipped
from polytomo.result.images import BINS, choose_image
from polytomo.result.reader import Result

FORMATS = ("dicom", "nifti", "tiff", "zarr")

_SUFFIXES = {"nifti": (".nii", ".nii.gz"), "tiff": (".tif", ".tiff")}


def export(
    result: Result,
    path: str | PathLike[str],
    format: str,
    overwrite: bool = False,
    image: str | None = None,
    deidentify: str | None = None,
) -> None:
    """Write a folder of files, or one file if `path` has the format's suffix, which for `zarr` is `.zip`.

    `deidentify` is the patient's new ID, for an export that holds nothing else of the subject.
    """
    if deidentify is not None:
        result = deidentified(result, deidentify)
    files = _files(result, format, image)
    name = Path(path).name.lower()
    named = next((one for one, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)
    if named not in (None, format):
        raise InputError(f"{path} is named as a {named} file, but the format is {format}.")
    with ExitStack() as drafts:
        if named == "nifti":
            sidecar.stage_beside(Path(path), choose_image(result, image), image, overwrite, drafts)
        draft = drafts.enter_context(staged(path, overwrite))
        if named:
            _write(draft, next(iter(files))[1], compressed=name.endswith(".gz"))
        elif format == "zarr" and name.endswith(".zip"):
            _write(draft, zipped(files))
        else:
            for inner, parts in files:
                _write(draft / inner, parts)


def export_zip(result: Result, format: str, image: str | None = None, deidentify: str | None = None) -> Iterator[bytes]:
    """The same files as a zip. What cannot be exported raises here, before the first byte."""
    return zipped(_files(result if deidentify is None else deidentified(result, deidentify), format, image))


def _write(target: Path, parts: Iterable[bytes], compressed: bool = False) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("wb") as file:
        if compressed:
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:  # its header holds no name and no date
                packed.writelines(parts)
        else:
            file.writelines(parts)


def _files(result: Result, format: str, image: str | None) -> Iterable[File]:
    """The export's paths and contents. Each format's library is loaded only when it is asked for."""
    if format not in FORMATS:
        raise InputError(unknown("format", format, FORMATS))
    if format == "zarr":
        from polytomo.result.exports.zarr_copy import zarr_files

        if image not in (None, "all"):
            raise InputError("The format zarr is a copy of the whole result, with all its images: name no image.")
        return zarr_files(result)
    if format == "dicom":
        from polytomo.result.exports.dicom import dicom_files, study_series

        return dicom_files(study_series(result, image or BINS))
    chosen = choose_image(result, image)
    stem = image or "result"
    if format == "nifti":
        from polytomo.result.exports.nifti import nifti_parts

        described = [(f"{stem}.json", [sidecar.content(chosen, image)])] if sidecar.is_needed(chosen) else []
        return [(f"{stem}.nii", nifti_parts(chosen)), *described]
    from polytomo.result.exports.tiff import tiff_parts

    return [(f"{stem}.ome.tif", tiff_parts(chosen))]
