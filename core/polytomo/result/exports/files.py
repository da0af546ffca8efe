"""Writes an export's files to the disk, or into a zip that is sent as it is made."""

import gzip
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

from polytomo.errors import InputError, unknown
from polytomo.publish import staged
from polytomo.result.exports.zips import File, zipped
from polytomo.result.images import BINS, choose_image
from polytomo.result.reader import Result

FORMATS = ("dicom", "nifti", "tiff")

_SUFFIXES = {"nifti": (".nii", ".nii.gz"), "tiff": (".tif", ".tiff")}


def export(
    result: Result, path: str | PathLike[str], format: str, overwrite: bool = False, image: str | None = None
) -> None:
    """Writes a folder of files, or one file if `path` has the format's suffix."""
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
    """The export's paths and contents. Each format's library is loaded only when it is asked for."""
    if format not in FORMATS:
        raise InputError(unknown("format", format, FORMATS))
    if format == "dicom":
        from polytomo.result.exports.dicom import dicom_files, study_series

        return dicom_files(study_series(result, image or BINS))
    chosen = choose_image(result, image)
    if format == "nifti":
        from polytomo.result.exports.nifti import nifti_parts

        return [(f"{image or 'result'}.nii", nifti_parts(chosen))]
    from polytomo.result.exports.tiff import tiff_parts

    return [(f"{image or 'result'}.ome.tif", tiff_parts(chosen))]
