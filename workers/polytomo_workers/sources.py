"""Scans that stay where they are, at a `uri`, and so can change after their check."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from polytomo.errors import InputError
from polytomo_workers.ledger.attempts import Source
from polytomo_workers.refusals import Forbidden
from polytomo_workers.storage import local_path, open_storage
from polytomo_workers.storage.base import Storage

if TYPE_CHECKING:
    from polytomo.scan import Scan

_CHANGED = "The scan at the dataset's uri has changed since it was checked. Register it again, and submit a new job."


def resolve(uri: str, roots: Sequence[str]) -> str:
    """The place that `uri` names once all links are followed, if that lies under one of the roots."""
    place = _canonical(uri) if uri.startswith(("s3://", "file://", "/")) else None
    if place and any(f"{place}/".startswith(f"{_canonical(root).rstrip('/')}/") for root in roots):
        return place
    why = "" if roots else ", of which there are none"
    raise Forbidden(f"The uri lies outside the allowed roots (POLYTOMO_DATASET_ROOTS){why}.")


def noise_model(uri: str) -> tuple[int, str]:
    """The bytes at `uri`, and a stamp that changes when any file there is written, added or removed."""
    try:
        entries = sorted(open_storage(uri).files(""))
    except OSError as error:
        raise InputError(f"The files at the uri cannot be listed: {error.strerror or 'no such place'}.") from error
    lines = "".join(f"{entry.key!a} {entry.size} {entry.stamp}\n" for entry in entries)
    return sum(entry.size for entry in entries), hashlib.sha256(lines.encode()).hexdigest()


def open_uri(uri: str) -> "Scan":
    from polytomo.scan import open_scan

    return open_scan(open_storage(uri).zarr("") if uri.startswith("s3://") else uri)


def open_source(source: Source, storage: Storage) -> "Scan":
    from polytomo.scan import open_scan

    return open_uri(source.uri) if source.uri else open_scan(storage.zarr(str(source.location)))


def require_unchanged(source: Source) -> None:
    """Files that were only touched, copied back or moved to another disk still hold the same scan."""
    if source.uri is None:
        return
    if _canonical(source.uri) != source.uri:
        raise InputError(_CHANGED)
    if noise_model(source.uri)[1] != source.stamp and _checksum(source.uri) != source.checksum:
        raise InputError(_CHANGED)


def _checksum(uri: str) -> str | None:
    try:
        scan = open_uri(uri)
    except InputError:
        return None
    try:
        return scan.checksum()
    finally:
        scan.close()


def _canonical(uri: str) -> str:
    if not uri.startswith("s3://"):
        path = str(local_path(uri))
        return os.path.realpath(Path(path.replace("\0", "\N{REPLACEMENT CHARACTER}")))
    parts = uri.removeprefix("s3://").rstrip("/").split("/")
    if any(part in ("", ".", "..") for part in parts):
        raise InputError("A uri in a bucket must not have an empty part, '.' or '..'.")
    return "s3://" + "/".join(parts)
