"""The files of a scan, wherever they lie: in a folder, in a zip or in any Zarr store."""

import os
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Protocol

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import LocalStore, ObjectStore, ZipStore

from polytomo.errors import InputError
from polytomo.scan import limits
from polytomo.scan.archive import ZipFiles
from polytomo.scan.folder import FolderFiles, crc_in_pieces, folders_of, is_litter

_FOLDER_MARKERS = ("/", "_$folder$")  # how S3's console and Hadoop end the key of an object that stands for a folder
_IMPORTABLE = (".h5", ".hdf5", ".nxs", ".nx", ".mat", ".tif", ".tiff", ".png", ".dcm", ".npy", ".xtekct", ".log")


class Files(Protocol):
    """Read access to a scan's files. Keys are paths from its top, with forward slashes, and are listed once."""

    @property
    def keys(self) -> Collection[str]: ...

    def size(self, key: str) -> int: ...

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes: ...

    def crc(self, key: str) -> int:
        """The CRC-32 of the file's bytes, which a zip knows without reading them."""

    def stamp(self, key: str) -> str:
        """A value that is cheap to get and changes when the file does."""

    def close(self) -> None: ...


def open_files(source: str | os.PathLike[str] | Store) -> Files:
    """List a scan's files. Stores on the local disk are opened by their paths, so that the same guards hold."""
    if isinstance(source, LocalStore):
        return open_files(source.root)
    if isinstance(source, ZipStore):
        return open_files(source.path)
    if isinstance(source, Store):
        return StoreFiles(source)
    path = Path(source).expanduser().absolute()
    if path.is_dir():
        return FolderFiles(path)
    if not path.is_file():
        raise InputError(f"There is no scan at {os.fspath(source)}: no such folder or file.")
    if path.suffix.lower() in _IMPORTABLE:
        raise InputError(f"{path.name} is not a Zarr folder or zip. `polytomo import` makes a scan of it.")
    return ZipFiles(path)


class StoreFiles:
    """The files of a scan in any other Zarr store, such as a bucket. The store stays its caller's to close."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._sizes = _listed_sizes(store) if isinstance(store, ObjectStore) else {}
        listed = {key for key in self._sizes or collect_aiterator(store.list()) if key and not is_litter(key)}
        if len(listed) > limits.FILES:
            raise InputError(f"The scan holds more than {limits.FILES:,} files.")
        self.keys = frozenset(key for key in listed - folders_of(listed) if not self._marks_a_folder(key))

    def size(self, key: str) -> int:
        if key not in self._sizes:
            try:
                self._sizes[key] = sync(self._store.getsize(key))
            except FileNotFoundError:
                raise InputError(f"{key} has gone missing since the scan was opened.") from None
        return self._sizes[key]

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        if stop == start:
            return b""
        part = RangeByteRequest(start, stop) if stop is not None else OffsetByteRequest(start) if start else None
        buffer = sync(self._store.get(key, default_buffer_prototype(), part))
        if buffer is None:
            raise InputError(f"{key} has gone missing since the scan was opened.")
        return buffer.to_bytes()

    def crc(self, key: str) -> int:
        return crc_in_pieces(partial(self.read, key), self.size(key))

    def stamp(self, key: str) -> str:
        return ""

    def close(self) -> None:
        """The store is not ours."""

    def _marks_a_folder(self, key: str) -> bool:
        """obstore lists the marker `name/` as `name`, so only a request tells it from an empty file."""
        return key.endswith(_FOLDER_MARKERS) or (self._sizes.get(key) == 0 and not sync(self._store.exists(key)))


def _listed_sizes(store: ObjectStore) -> dict[str, int]:
    """The sizes that a bucket's listing holds, which saves a request per file."""
    return {item["path"]: item["size"] for batch in store.store.list() for item in batch}
