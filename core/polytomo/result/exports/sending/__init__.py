"""Sends a result's DICOM images to a PACS or a console, by C-STORE or by STOW-RS."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from polytomo.monitor import SILENT, Monitor
from polytomo.result.exports.sending.destination import DicomNode, SendError, is_dicom_url, parse_destination
from polytomo.result.reader import Result

if TYPE_CHECKING:
    from pydicom import Dataset

    from polytomo.result.exports.dicom import Series

__all__ = ["SendError", "is_dicom_url", "parse_destination", "send"]

TIMEOUT_S = 60.0  # for each answer: a busy PACS may take many seconds to file one batch


def send(
    result: Result, url: str, monitor: Monitor = SILENT, *, image: str | None = None, timeout_s: float = TIMEOUT_S
) -> int:
    """Sends the bins, material maps and monoenergetic images, or only `image`, and returns the number of slices sent.

    Raises `SendError` unless the destination stored every slice. Sending again is safe, since the UIDs are the same.
    Raises `InputError` if the URL is malformed or the result cannot be made into DICOM, which no retry mends.
    """
    from polytomo.result.exports.dicom import study_series
    from polytomo.result.exports.sending.c_store import c_store
    from polytomo.result.exports.sending.stow import stow

    destination, series = parse_destination(url), study_series(result, image)
    if isinstance(destination, DicomNode):
        c_store(destination, _datasets(series, monitor), timeout_s)
    else:
        stow(destination, _datasets(series, monitor), timeout_s)
    monitor.progress(1.0, "send")
    return sum(map(len, series))


def _datasets(series: Sequence["Series"], monitor: Monitor) -> Iterator["Dataset"]:
    total = sum(map(len, series))
    for done, dataset in enumerate(dataset for one in series for dataset in one):
        monitor.progress(done / total, "send")
        yield dataset
