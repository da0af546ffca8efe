"""Where scans and results lie: a folder or a bucket, under keys with forward slashes.

    POOL/layout.json                    the layout's version; a worker takes work only while it sees this file
    POOL/datasets/ID/scan.ATTEMPT/      an uploaded scan
    POOL/calibrations/ID/               a calibration's file
    POOL/jobs/ID/TASK.ATTEMPT/          what one attempt wrote; only the ledger makes it count

POOL is the ledger's own id, so that a new database never sweeps away the files of another.
"""

from pathlib import Path
from urllib.parse import unquote, urlsplit

from polytomo.errors import InputError
from polytomo_workers.storage.base import Storage
from polytomo_workers.storage.folder import FolderStorage

LAYOUT_KEY = "layout.json"


def open_storage(url: str) -> Storage:
    if url.startswith("s3://"):
        from polytomo_workers.storage.bucket import BucketStorage

        return BucketStorage(url)
    return FolderStorage(local_path(url))


def local_path(url: str) -> Path:
    if "://" not in url:
        return Path(url)
    if not url.startswith(("file:///", "file://localhost/")):
        raise InputError(f"{url!r} is neither a folder on this host nor s3://bucket/prefix")
    return Path(unquote(urlsplit(url).path))


def is_reachable(storage: Storage) -> bool:
    try:
        return storage.get(LAYOUT_KEY) is not None
    except Exception:
        return False
