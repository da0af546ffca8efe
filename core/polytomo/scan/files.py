"""The files of a scan, wherever they lie: in a folder, in a zip or in any Zarr store."""

import os
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Protocol

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import LocalStore, ZipStore

from polytomo.errors import InputError
from polytomo.scan import limits
from polytomo.scan.archive import ROOT_MARKERS, ZipFiles, is_litter

_PIECE_BYTES = 1 << 22


class Files(Protocol):
    """Keys are paths from the scan's top, with forward slashes. They are listed once, when the scan is opened."""

    @property
    def keys(self) -> Collection[str]: ...

    def size(self, key: str) -> int: ...

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes: ...

    def crc(self, key: str) -> int:
        """The CRC-32 of the file's bytes, which a zip knows without reading them."""

    def stamp(self, key: str) -> str:
        """Something cheap that changes when the file does."""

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
    if path.suffix.lower() in (".h5", ".hdf5", ".nxs", ".nx", ".mat", ".tif", ".tiff", ".npy", ".xtekct"):
        raise InputError(f"{path.name} is not a Zarr folder or zip. `polytomo import` makes a scan of it.")
    return ZipFiles(path)


class FolderFiles:
    """A folder. A symbolic link may lead to a file inside the scan, and nowhere else."""

    def __init__(self, root: Path) -> None:
        self._root = root.resolve()
        if not any(os.path.lexists(self._root / marker) for marker in ROOT_MARKERS):
            raise InputError(f"The folder {root.name} is not a Zarr group: it has neither zarr.json nor .zgroup.")
        self._sizes: dict[str, int] = {}
        try:
            for key, size in self._walk():
                self._sizes[key] = size
                if len(self._sizes) > limits.FILES:
                    raise InputError(f"The scan holds more than {limits.FILES:,} files.")
        except OSError as error:
            raise InputError(f"The scan's folder cannot be listed: {error.strerror}.") from None
        self.keys = self._sizes.keys()

    def size(self, key: str) -> int:
        return self._sizes[key]

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        try:
            with self._inside(key).open("rb") as file:
                file.seek(start)
                return file.read((self._sizes[key] if stop is None else stop) - start)
        except FileNotFoundError:
            raise InputError(f"{key} has gone missing since the scan was opened.") from None
        except PermissionError:
            raise InputError(f"{key} cannot be read: permission denied.") from None

    def crc(self, key: str) -> int:
        return _crc_in_pieces(self, key)

    def stamp(self, key: str) -> str:
        return str(self._inside(key).stat().st_mtime_ns)

    def close(self) -> None:
        """No file is held open."""

    def _walk(self) -> Iterator[tuple[str, int]]:
        folders = [""]
        while folders:
            prefix = folders.pop()
            with os.scandir(self._root / prefix) as entries:
                for entry in entries:
                    key = prefix + entry.name
                    if is_litter(entry.name):
                        continue
                    if entry.is_dir(follow_symlinks=False):
                        folders.append(key + "/")
                    elif entry.is_file(follow_symlinks=False) or self._inside(key).is_file():
                        yield key, entry.stat().st_size
                    else:
                        raise InputError(f"{key} is not a plain file, nor a link to one.")

    def _inside(self, key: str) -> Path:
        """Asked at every read too, since a link may be put in after the scan was checked."""
        path = Path(os.path.realpath(self._root / key))
        if not path.is_relative_to(self._root):
            raise InputError(f"{key} is a symbolic link that leads outside the scan.")
        return path


class StoreFiles:
    """Any other Zarr store, such as a bucket. The store stays its caller's to close."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._sizes: dict[str, int] = {}
        self.keys = frozenset(key for key in collect_aiterator(store.list()) if not is_litter(key))
        if len(self.keys) > limits.FILES:
            raise InputError(f"The scan holds more than {limits.FILES:,} files.")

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
        return _crc_in_pieces(self, key)

    def stamp(self, key: str) -> str:
        return ""

    def close(self) -> None:
        """The store is not ours."""


def _crc_in_pieces(files: Files, key: str) -> int:
    crc, size = 0, files.size(key)
    for start in range(0, size, _PIECE_BYTES):
        crc = zlib.crc32(files.read(key, start, min(start + _PIECE_BYTES, size)), crc)
    return crc
