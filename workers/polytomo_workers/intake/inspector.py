"""The process that unpacks and decodes a scan from outside. It reads an order and prints a verdict, both as JSON."""

import hashlib
import json
import resource
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from polytomo.errors import InputError
from polytomo_workers import sources
from polytomo_workers.logs import start_logging, warn
from polytomo_workers.refusals import is_full_disk, is_storage_fault
from polytomo_workers.settings import GB
from polytomo_workers.storage import open_storage
from polytomo_workers.storage.base import Storage


def verdict(order: dict[str, Any]) -> dict[str, Any]:
    """The dataset's new fields, or its `error`, or an `outage` that says nothing about the scan."""
    try:
        return _at_uri(order) if order["uri"] else _uploaded(order)
    except MemoryError:
        return {"error": f"Decoding the scan takes more than the limit of {order['memory_mb']} MB."}
    except Exception as error:
        if is_full_disk(error):
            return {"error": "Not enough disk space: the disk became full while the scan was unpacked."}
        if isinstance(error, InputError) and not is_storage_fault(error):
            return {"error": str(error).encode(errors="replace").decode().replace("\0", "?")}
        warn("check failed", error)
        return {"outage": f"the scan could not be read ({type(error).__name__})"}


def _at_uri(order: dict[str, Any]) -> dict[str, Any]:
    size, stamp = sources.noise_model(order["uri"])
    found = _describe(order["uri"])
    if sources.noise_model(order["uri"]) != (size, stamp):
        raise InputError("The scan changed while it was checked: wait until it is written in full.")
    return {**found, "size": size, "stamp": stamp}


def _uploaded(order: dict[str, Any]) -> dict[str, Any]:
    from polytomo.scan.archive import unpack_scan, unpacked_bytes

    storage, scratch = open_storage(order["store"]), Path(order["scratch"])
    archive = _join(storage, order["parts"], scratch / "scan.zip")
    if order["zip_sha256"]:
        with archive.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != order["zip_sha256"]:
                raise InputError("The upload does not match its SHA-256: it was damaged on the way. Send it again.")
    size, free = unpacked_bytes(archive), shutil.disk_usage(scratch).free - order["spare_bytes"]
    if size > order["most_bytes"]:
        raise InputError(f"The scan unpacks to {size / GB:.3g} GB; the limit is {order['most_bytes'] / GB:.3g} GB.")
    if size > free:
        raise InputError(f"Not enough disk space: the scan unpacks to {size / GB:.3g} GB.")
    unpack_scan(archive, scratch / "scan")
    found = _describe(str(scratch / "scan"))
    storage.adopt(scratch / "scan", order["location"])
    return {**found, "size": size}


def _join(storage: Storage, parts: list[tuple[str, int]], target: Path) -> Path:
    if storage.folder and len(parts) == 1:
        return storage.folder / parts[0][0]
    with target.open("wb") as file:
        for key, size in parts:
            file.writelines(storage.read(key, 0, size))
    return target


def _describe(uri: str) -> dict[str, Any]:
    from polytomo.scan import check_scan

    scan = sources.open_uri(uri)
    report = check_scan(scan)
    summary = {"bins": scan.bins, "views": scan.geometry.views, "volume": scan.volume.to_json()}
    return {"checksum": report.checksum, "summary": {**summary, "warnings": list(report.warnings)}}


def main() -> None:
    start_logging()
    order = json.load(sys.stdin)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (order["memory_mb"] << 20,) * 2)
    json.dump(verdict(order), sys.stdout)


if __name__ == "__main__":
    main()
