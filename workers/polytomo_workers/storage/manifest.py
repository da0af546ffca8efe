"""The list of an image's files with their checksums.

Zarr takes a missing file for empty space, and does not check its metadata. This list tells when either is damaged.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from polytomo_workers.storage.base import Damaged, File, Storage

if TYPE_CHECKING:
    from zarr.abc.store import Store

_VERSION = 1


@dataclass(frozen=True)
class Manifest:
    storage: Storage
    prefix: str
    files: dict[str, File]

    @classmethod
    def begin(cls, storage: Storage, prefix: str) -> "Manifest":
        """Starts a new image: write it through `zarr(writable=True)`, and then `seal` it."""
        return cls(storage, prefix, {})

    @classmethod
    def load(cls, storage: Storage, prefix: str, checksum: str | None = None) -> "Manifest":
        """Reads a sealed image's list. `checksum` is what the ledger recorded of it."""
        try:
            listed = json.loads(storage.get(f"{prefix}.json") or b"")["files"]
            manifest = cls(storage, prefix, {key: File(int(size), sha256) for key, (size, sha256) in listed.items()})
        except (ValueError, LookupError, TypeError, AttributeError):
            raise Damaged("its list of files is missing or damaged") from None
        if checksum not in (None, manifest.checksum):
            raise Damaged("its list of files has changed since it was written")
        return manifest

    @property
    def checksum(self) -> str:
        """The SHA-256 of what `sha256sum` prints for the files, in the order of their keys."""
        lines = "".join(f"{file.sha256}  {key}\n" for key, file in sorted(self.files.items()))
        return hashlib.sha256(lines.encode(errors="replace")).hexdigest()

    def zarr(self, *, writable: bool = False) -> "Store":
        """Opens the image as a Zarr store that checks what is read against this list, and lists what is written."""
        from polytomo_workers.storage.checked_store import CheckedStore

        return CheckedStore(self.storage.zarr(self.prefix, writable=writable), self.files)

    def seal(self) -> None:
        """Flushes the image, checks that it reads back as it was written, and stores the list beside it."""
        self.storage.flush(self.prefix)
        self.verify()
        document = {"version": _VERSION, "files": dict(sorted(self.files.items()))}
        self.storage.put(f"{self.prefix}.json", json.dumps(document).encode())

    def check_sizes(self) -> None:
        """Raises `Damaged` if a file is lost or cut. It reads none of them."""
        sizes = {entry.key: entry.size for entry in self.storage.files(self.prefix)}
        for key, file in self.files.items():
            if sizes.get(key) != file.size:
                raise Damaged(f"{key} is missing or cut")

    def verify(self) -> None:
        """Reads every file, and raises `Damaged` if one differs from its checksum."""
        self.check_sizes()
        for key in self.files:
            for _ in self.read_whole(key):
                pass

    def read_whole(self, key: str) -> Iterator[bytes]:
        return self.read(key, 0, self.files[key].size)

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        """Yields bytes of one file. Where that is all of it, the last block is held back until the checksum agrees."""
        file, digest, at = self.files[key], hashlib.sha256(), start
        whole = bool(file.sha256) and (start, stop) == (0, file.size)
        try:
            for block in self.storage.read(f"{self.prefix}/{key}", start, stop):
                digest.update(block)
                at += len(block)
                if at == stop and whole and digest.hexdigest() != file.sha256:
                    raise Damaged(f"{key} has changed since it was written")
                if block:
                    yield block
        except FileNotFoundError:
            raise Damaged(f"{key} is missing") from None
        if at < stop:
            raise Damaged(f"{key} is cut")
