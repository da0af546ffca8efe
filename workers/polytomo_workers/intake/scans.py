"""Unpacking and decoding a scan from outside, in the inspector's process."""

import hashlib
import math
import shutil
from contextlib import closing
from pathlib import Path
from typing import Any

from polytomo.errors import InputError
from polytomo_workers import sources
from polytomo_workers.settings import GB
from polytomo_workers.storage.base import Storage

# Each file or chunk costs about a millisecond, so many small ones take far longer than their bytes suggest.
_MANY_CHUNKS = 2000
_SMALL_CHUNK_BYTES = 64 << 10


class _TooSlowForNow(Exception):
    """A request waits for this check, and the scan is too fragmented for that."""


def take_in(storage: Storage, order: dict[str, Any]) -> dict[str, Any]:
    """Checks a scan and stores an uploaded one. Returns the dataset's new fields, or `later` for a fragmented scan."""
    try:
        return _at_uri(order) if order["uri"] else _uploaded(storage, order)
    except _TooSlowForNow:
        return {"later": True}


def _at_uri(order: dict[str, Any]) -> dict[str, Any]:
    size, stamp = sources.survey_uri(order["uri"])
    found = _describe(order["uri"], size, order)
    if sources.survey_uri(order["uri"]) != (size, stamp):
        raise InputError("The scan changed while it was checked: wait until it is written in full.")
    return {**found, "size": size, "stamp": stamp}


def _uploaded(storage: Storage, order: dict[str, Any]) -> dict[str, Any]:
    from polytomo.scan.archive import ZipFiles, unpack_scan

    scratch = Path(order["scratch"])
    archive = _join(storage, order["parts"], scratch / "scan.zip")
    if order["zip_sha256"]:
        with archive.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != order["zip_sha256"]:
                raise InputError("The upload does not match its SHA-256: it was damaged on the way. Send it again.")
    with closing(ZipFiles(archive)) as files:
        size, count = files.unpacked_bytes, len(files.keys)
    if size > order["most_bytes"]:
        raise InputError(f"The scan unpacks to {size / GB:.3g} GB; the limit is {order['most_bytes'] / GB:.3g} GB.")
    if size > shutil.disk_usage(scratch).free - order["spare_bytes"]:
        raise InputError(f"Not enough disk space: the scan unpacks to {size / GB:.3g} GB.")
    _defer_if_fragmented(count, size, order)
    unpack_scan(archive, scratch / "scan")
    found = _describe(str(scratch / "scan"), size, order)
    storage.adopt(scratch / "scan", order["location"])
    return {**found, "size": size, "stamp": sources.survey(storage, order["location"])[1]}


def _join(storage: Storage, parts: list[tuple[str, int]], target: Path) -> Path:
    if storage.folder and len(parts) == 1:
        return storage.folder / parts[0][0]
    with target.open("wb") as file:
        for key, size in parts:
            file.writelines(storage.read(key, 0, size))
    return target


def _describe(uri: str, size: int, order: dict[str, Any]) -> dict[str, Any]:
    from polytomo.inspection import validate_scan

    scan = sources.open_uri(uri)
    _defer_if_fragmented(sum(math.prod(array.grid) for array in scan.arrays.values()), size, order)
    report, slabs = validate_scan(scan), scan.attributes.slabs
    shape = {"stacks": len(slabs)} if slabs else {"views": scan.geometry.views, "volume": scan.volume.to_json()}
    return {"checksum": report.checksum, "summary": {"bins": scan.bins, **shape, "warnings": list(report.warnings)}}


def _defer_if_fragmented(chunks: int, size: int, order: dict[str, Any]) -> None:
    if order["at_once"] and chunks > _MANY_CHUNKS and size < chunks * _SMALL_CHUNK_BYTES:
        raise _TooSlowForNow
