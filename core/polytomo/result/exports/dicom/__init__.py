"""A result as DICOM CT images: one study per scan, one derived series per channel, and one file per slice."""

from collections.abc import Iterable, Iterator

from polytomo.result.exports.dicom.comments import findings_of
from polytomo.result.exports.dicom.instances import Instance
from polytomo.result.exports.dicom.series import Series
from polytomo.result.exports.dicom.study import study_attributes
from polytomo.result.exports.zips import File
from polytomo.result.images import BINS, DERIVED, MATERIALS, MONO, choose_image, find_image
from polytomo.result.reader import Result

__all__ = ["Instance", "Series", "dicom_files", "study_series"]

ALL = "all"


def study_series(result: Result, image: str | None = None) -> list[Series]:
    """The series of one image; for `all` or none, those of the bins, the maps and what is derived from them.

    Whatever DICOM cannot hold is refused here, before any image is made.
    """
    if image is None or image == ALL:
        images = {name: found for name in (BINS, MATERIALS, MONO, *DERIVED) if (found := find_image(result, name))}
    else:
        images = {image: choose_image(result, image)}
    study = study_attributes(result)
    findings = {name: findings_of(result, chosen) for name, chosen in images.items()}
    return [
        Series(result, study, name, chosen, channel, findings[name])
        for name, chosen in images.items()
        for channel in range(chosen.channels)
    ]


def dicom_files(series: Iterable[Series]) -> Iterator[File]:
    for one in series:
        for instance in one.instances():
            yield f"series{one.number:03d}/slice{instance.number:05d}.dcm", [instance.file()]
