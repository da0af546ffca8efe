"""A job's inputs: its scan and its calibration. Both are verified against the checksums that the ledger holds."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from polytomo.errors import InputError
from polytomo_workers.ledger.attempts import Source, StoredCalibration
from polytomo_workers.refusals import Forbidden, is_storage_fault
from polytomo_workers.storage import local_path, open_storage
from polytomo_workers.storage.base import Storage

if TYPE_CHECKING:
    from polytomo.calibration import Calibration
    from polytomo.scan import Scan

_REMEMBERED_STAMPS = 64
_CHANGED_AT_URI = (
    "The scan at the dataset's uri has changed since it was checked: its checksum differs from the dataset's. "
    "Register it again, and submit a new job."
)
_DAMAGED_IN_STORE = (
    "The stored scan is damaged: its checksum differs from the dataset's, so a file was lost or has changed since it "
    "was checked. Upload it again, and submit a new job."
)
DAMAGED_CALIBRATION = (
    "The stored calibration is damaged: its file is lost or differs from its checksum. Upload it again."
)


class SourceChanged(InputError):
    """A scan or a calibration is no longer what was checked."""


def resolve(uri: str, roots: Sequence[str]) -> str:
    """Returns the place that `uri` names once all links are followed, if that lies under one of the roots."""
    place = _canonical(uri) if uri.startswith(("s3://", "file://", "/")) else None
    if place and any(f"{place}/".startswith(f"{_canonical(root).rstrip('/')}/") for root in roots):
        return place
    why = "" if roots else ", of which there are none"
    raise Forbidden(f"The uri lies outside the allowed roots (POLYTOMO_DATASET_ROOTS){why}.")


def survey(storage: Storage, prefix: str) -> tuple[int, str]:
    """Returns the bytes below `prefix`, and a stamp that changes when any file there is written, added or removed."""
    entries = sorted(storage.files(prefix))
    lines = "".join(f"{entry.key!a} {entry.size} {entry.stamp}\n" for entry in entries)
    return sum(entry.size for entry in entries), hashlib.sha256(lines.encode()).hexdigest()


def survey_uri(uri: str) -> tuple[int, str]:
    try:
        return survey(open_storage(uri), "")
    except OSError as error:
        raise InputError(f"The files at the uri cannot be listed: {error.strerror or 'no such place'}.") from error


def open_uri(uri: str) -> "Scan":
    from polytomo.scan import open_scan

    return open_scan(open_storage(uri).zarr("") if uri.startswith("s3://") else uri)


def open_source(source: Source, storage: Storage) -> "Scan":
    """Opens a dataset's scan. It opened when it was checked, so a refusal now means that it has changed."""
    from polytomo.scan import open_scan

    if source.uri and _canonical(source.uri) != source.uri:
        raise _changed(source)
    try:
        return open_uri(source.uri) if source.uri else open_scan(storage.zarr(str(source.location)))
    except InputError as error:
        if is_storage_fault(error):
            raise
        raise SourceChanged(f"{_changed(source)} It cannot be opened: {error}") from None


def require_checksum(source: Source, scan: "Scan") -> None:
    """Reads all of an open scan's files, and raises `SourceChanged` unless they are the dataset's."""
    if scan.checksum() != source.checksum:
        raise _changed(source)


def require_unchanged(source: Source, storage: Storage, read_all: bool = False) -> None:
    """Compares the files' stamps, and their content where those differ: a file that was only touched is the same."""
    _, stamp = survey_uri(source.uri) if source.uri else survey(storage, str(source.location))
    if read_all:
        _verify(source, storage)
    elif stamp != source.stamp:
        _verify_once(source, storage, stamp)


@lru_cache(_REMEMBERED_STAMPS)
def _verify_once(source: Source, storage: Storage, stamp: str) -> None:
    """Remembers a stamp that proved sound, so that a scan restored from a backup is not read in full by every task."""
    _verify(source, storage)


def _verify(source: Source, storage: Storage) -> None:
    with closing(open_source(source, storage)) as scan:
        require_checksum(source, scan)


def load_calibration(stored: StoredCalibration, storage: Storage) -> "Calibration":
    from polytomo.calibration import Calibration

    content = storage.get(stored.location) or b""
    if hashlib.sha256(content).hexdigest() != stored.checksum:
        raise SourceChanged(DAMAGED_CALIBRATION)
    return Calibration.from_bytes(content)


def _changed(source: Source) -> SourceChanged:
    return SourceChanged(_CHANGED_AT_URI if source.uri else _DAMAGED_IN_STORE)


def _canonical(uri: str) -> str:
    if not uri.startswith("s3://"):
        path = str(local_path(uri))
        return os.path.realpath(Path(path.replace("\0", "\N{REPLACEMENT CHARACTER}")))
    parts = uri.removeprefix("s3://").rstrip("/").split("/")
    if any(part in ("", ".", "..") for part in parts):
        raise InputError("A uri in a bucket must not have an empty part, '.' or '..'.")
    return "s3://" + "/".join(parts)
