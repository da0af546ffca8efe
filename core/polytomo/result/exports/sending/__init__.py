"""Sends a result's DICOM images to a PACS or a console, by C-STORE or by STOW-RS."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from polytomo.monitor import SILENT, Monitor
from polytomo.result.checksums import digest
from polytomo.result.exports.sending.destination import DicomNode, is_dicom_url, parse_destination
from polytomo.result.exports.sending.errors import Refusal, SendError
from polytomo.result.reader import Result

if TYPE_CHECKING:
    from polytomo.result.exports.dicom import Instance

__all__ = ["Refusal", "SendError", "is_dicom_url", "parse_destination", "send"]

TIMEOUT_S = 60.0  # for each answer: a busy PACS may take many seconds to file one batch


def send(
    result: Result,
    url: str,
    monitor: Monitor = SILENT,
    *,
    image: str | None = None,
    timeout_s: float = TIMEOUT_S,
    receipts: dict[str, int] | None = None,
) -> int:
    """Send the bins, material maps and monoenergetic images, or only `image`, and return the number of their slices.

    It returns only once the destination has confirmed every slice, and raises `SendError` otherwise: a `Refusal` if
    no other attempt can succeed. It raises `InputError` for a malformed URL, or a result that DICOM cannot hold.

    `receipts` counts the confirmed slices of each series at each destination, and is kept up to date. Give it to
    another attempt to go on from there. Sending all again is safe too, since the UIDs are the same.
    """
    from polytomo.result.exports.dicom import study_series
    from polytomo.result.exports.sending.c_store import c_store
    from polytomo.result.exports.sending.stow import stow

    destination = parse_destination(url)
    series = study_series(result, image)
    counts = {} if receipts is None else receipts
    keys = {one.uid: digest([destination.identity, one.uid])[:24] for one in series}
    total = sum(map(len, series))

    def confirm(instance: "Instance") -> None:
        counts[keys[instance.series_uid]] = instance.number

    def missing() -> Iterator["Instance"]:
        for one in series:
            for instance in one.instances(counts.get(keys[one.uid], 0)):
                monitor.progress(sum(counts.get(key, 0) for key in keys.values()) / total, "send")
                yield instance

    if isinstance(destination, DicomNode):
        c_store(destination, missing(), confirm, timeout_s)
    else:
        stow(destination, missing(), confirm, timeout_s)
    monitor.progress(1.0, "send")
    return total
