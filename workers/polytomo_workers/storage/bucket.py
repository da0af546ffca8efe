"""The store as a prefix in an S3 bucket. The endpoint and the keys come from the usual AWS_ variables."""

import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from typing import IO, TYPE_CHECKING

from obstore.store import S3Store

from polytomo_workers.storage.base import Entry

if TYPE_CHECKING:
    from zarr.abc.store import Store

_BLOCK = 8 << 20
_PARALLEL_UPLOADS = 8
_MOST_PARTS = 9000  # S3 takes 10,000 a file. The rest is room for a size that is only roughly known.


class BucketStorage:
    folder: Path | None = None

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/")
        self._bucket = _connect(self.url)

    def zarr(self, prefix: str, *, writable: bool = False) -> "Store":
        from zarr.storage import ObjectStore

        return ObjectStore(_connect(f"{self.url}/{prefix}".rstrip("/")), read_only=not writable)

    def get(self, key: str) -> bytes | None:
        try:
            return bytes(self._bucket.get(key).bytes())
        except FileNotFoundError:
            return None

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        for at in range(start, stop, _BLOCK):
            yield bytes(self._bucket.get_range(key, start=at, end=min(at + _BLOCK, stop)))

    def open(self, key: str) -> IO[bytes]:
        blocks = self.read(key, 0, self._bucket.head(key)["size"])
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        copy.writelines(blocks)
        copy.seek(0)
        return copy

    def put(self, key: str, content: bytes | Iterator[bytes], size: int = 0) -> None:
        self._bucket.put(key, content, chunk_size=_part_bytes(size), max_concurrency=2)

    def adopt(self, path: Path, key: str) -> None:
        def upload(file: Path) -> None:
            part = _part_bytes(file.stat().st_size)
            self._bucket.put((key / file.relative_to(path)).as_posix(), file, chunk_size=part, max_concurrency=4)

        with ThreadPoolExecutor(_PARALLEL_UPLOADS) as threads:
            list(threads.map(upload, filter(Path.is_file, [path, *path.rglob("*")])))

    def flush(self, prefix: str) -> None:
        """An object is durable once it is written."""

    def files(self, prefix: str) -> Iterator[Entry]:
        for batch in self._bucket.list(prefix or None, chunk_size=1000):
            for item in batch:
                key, modified = item["path"].removeprefix(prefix).lstrip("/"), item["last_modified"].timestamp()
                yield Entry(key, item["size"], modified, f"{item['e_tag']}-{modified}")

    def children(self, prefix: str) -> list[str]:
        return [path.rpartition("/")[2] for path in self._bucket.list_with_delimiter(prefix)["common_prefixes"]]

    def delete(self, prefix: str) -> None:
        if keys := [f"{prefix}/{entry.key}" for entry in self.files(prefix)]:
            self._bucket.delete(keys)


def _part_bytes(size: int) -> int:
    return max(_BLOCK, size // _MOST_PARTS)


def _connect(url: str) -> S3Store:
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT") or ""
    return S3Store(
        bucket,
        prefix=prefix or None,
        client_options={"allow_http": endpoint.startswith("http://"), "connect_timeout": "5s", "timeout": "300s"},
        retry_config={"max_retries": 5, "retry_timeout": timedelta(seconds=30)},
    )
