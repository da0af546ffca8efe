"""The list of an image's files. Zarr takes a missing file for empty space, so only this list tells that one is lost."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from polytomo_workers.storage.base import Storage

_VERSION = 1


class Damaged(OSError):
    """A stored image is no longer what was written."""


class File(NamedTuple):
    size: int
    sha256: str


@dataclass(frozen=True)
class Manifest:
    storage: Storage
    prefix: str
    files: dict[str, File]

    @classmethod
    def seal(cls, storage: Storage, prefix: str, *, checksums: bool) -> "Manifest":
        """Flushes the image at `prefix` and writes its list beside it. The checksums are of the bytes read back."""
        storage.flush(prefix)
        files = {
            entry.key: File(entry.size, _sha256(storage, f"{prefix}/{entry.key}", entry.size) if checksums else "")
            for entry in sorted(storage.files(prefix))
        }
        storage.put(f"{prefix}.json", json.dumps({"version": _VERSION, "files": files}).encode())
        return cls(storage, prefix, files)

    @classmethod
    def load(cls, storage: Storage, prefix: str) -> "Manifest":
        try:
            listed = json.loads(storage.get(f"{prefix}.json") or b"")["files"]
        except ValueError:
            raise Damaged("its list of files is missing or damaged") from None
        return cls(storage, prefix, {key: File(*file) for key, file in listed.items()})

    @property
    def checksum(self) -> str:
        """The SHA-256 of what `sha256sum` prints for the files, in the order of their keys."""
        lines = "".join(f"{file.sha256}  {key}\n" for key, file in self.files.items())
        return hashlib.sha256(lines.encode()).hexdigest()

    def check_sizes(self) -> None:
        sizes = {entry.key: entry.size for entry in self.storage.files(self.prefix)}
        for key, file in self.files.items():
            if sizes.get(key) != file.size:
                raise Damaged(f"{key} is missing or cut")

    def read_whole(self, key: str) -> Iterator[bytes]:
        return self.read(key, 0, self.files[key].size)

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        """Bytes of one file. Where that is all of it, the last block is held back until the checksum agrees."""
        file, digest, at = self.files[key], hashlib.sha256(), start
        whole = bool(file.sha256) and (start, stop) == (0, file.size)
        try:
            for block in self.storage.read(f"{self.prefix}/{key}", start, stop):
                digest.update(block)
                at += len(block)
                if at == stop and whole and digest.hexdigest() != file.sha256:
                    raise Damaged(f"{key} has changed since it was published")
                if block:
                    yield block
        except FileNotFoundError:
            raise Damaged(f"{key} is missing") from None
        if at < stop:
            raise Damaged(f"{key} is cut")


def _sha256(storage: Storage, key: str, size: int) -> str:
    digest = hashlib.sha256()
    for block in storage.read(key, 0, size):
        digest.update(block)
    return digest.hexdigest()
