"""Scans as zips: reading one in place, unpacking one and packing one. No entry can climb out or blow up."""

import lzma
import os
import shutil
import stat
import struct
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import IO

from polytomo.errors import InputError
from polytomo.publish import staged
from polytomo.scan import limits
from polytomo.scan.folder import ROOT_MARKERS, FolderFiles, folders_of, is_litter

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, struct.error, NotImplementedError, ValueError)
_LOCAL_HEADER = struct.Struct("<4s22xHH")
_COPY_BYTES = 1 << 20
_INFLATED_ONCE_BYTES = 1 << 16  # a smaller entry is quicker to inflate again than to keep


class ZipFiles:
    """The files of a zipped scan, keyed as in a folder. Threads may share one."""

    def __init__(self, path: Path) -> None:
        try:
            self._zip = zipfile.ZipFile(path)
        except (*_DAMAGE, OSError) as error:
            raise InputError(f"The scan is not a whole zip file: it is cut short or damaged ({error}).") from None
        try:
            self._entries = _scan_entries(self._zip.infolist())
            _check_growth(self._entries, path.stat().st_size)
        except InputError:
            self._zip.close()
            raise
        self._path = path
        self._spill: IO[bytes] | None = None
        self._spilled_at: dict[str, int] = {}
        self._lock = threading.Lock()
        self.keys = self._entries.keys()

    @property
    def unpacked_bytes(self) -> int:
        return sum(entry.file_size for entry in self._entries.values())

    def size(self, key: str) -> int:
        return self._entries[key].file_size

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        entry = self._entries[key]
        stop = entry.file_size if stop is None else min(stop, entry.file_size)
        with _reading(key):
            if stop - start < entry.file_size and entry.compress_type == zipfile.ZIP_STORED:
                return self._read_in_place(entry, start, stop)
            if stop - start < entry.file_size > _INFLATED_ONCE_BYTES:
                return self._read_inflated(key, start, stop)
            with self._zip.open(entry) as file:
                return file.read(stop)[start:]

    def stamp(self, key: str) -> str:
        return f"{self._entries[key].CRC:08x}"

    def crc(self, key: str) -> int:
        return self._entries[key].CRC

    def copy(self, key: str, target: Path) -> None:
        """Stream one entry to a file. zipfile stops at the size that the directory declares."""
        with _reading(key), self._zip.open(self._entries[key]) as source, target.open("wb") as sink:
            shutil.copyfileobj(source, sink, _COPY_BYTES)

    def close(self) -> None:
        self._zip.close()
        if self._spill is not None:
            self._spill.close()

    def _read_inflated(self, key: str, start: int, stop: int) -> bytes:
        """Read a range of a deflated entry, which is inflated once into a temporary file and not once per chunk."""
        with self._lock:
            self._spill = self._spill or tempfile.TemporaryFile()  # noqa: SIM115
            if key not in self._spilled_at:
                at = self._spill.seek(0, os.SEEK_END)
                with self._zip.open(self._entries[key]) as source:
                    shutil.copyfileobj(source, self._spill, _COPY_BYTES)
                self._spilled_at[key] = at
            self._spill.seek(self._spilled_at[key] + start)
            return self._spill.read(stop - start)

    def _read_in_place(self, entry: zipfile.ZipInfo, start: int, stop: int) -> bytes:
        """Read a range of a stored entry directly, since zipfile seeks by reading all that comes before."""
        with self._path.open("rb") as file:
            file.seek(entry.header_offset)
            magic, name_length, extra_length = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
            if magic != b"PK\x03\x04":
                raise zipfile.BadZipFile("bad entry header")
            file.seek(name_length + extra_length + start, os.SEEK_CUR)
            return file.read(stop - start)


def unpacked_bytes(zip_path: str | os.PathLike[str]) -> int:
    """The disk space that `unpack_scan` would take, read from the zip's directory."""
    files = ZipFiles(Path(zip_path))
    files.close()
    return files.unpacked_bytes


def unpack_scan(zip_path: str | os.PathLike[str], folder: str | os.PathLike[str]) -> None:
    """Unpack a zipped scan into `folder`, which is new or empty, with the group at its top. Whole or not at all."""
    files = ZipFiles(Path(zip_path))
    try:
        with staged(folder) as staging:
            for key in files.keys:
                (staging / key).parent.mkdir(parents=True, exist_ok=True)
                files.copy(key, staging / key)
    finally:
        files.close()


def pack_scan(folder: str | os.PathLike[str], zip_path: str | os.PathLike[str]) -> None:
    """Zip a folder's files, uncompressed. The same files give the same bytes, so that an upload can resume."""
    root = Path(folder)
    keys = sorted(FolderFiles(root).keys)
    with staged(zip_path, overwrite=True, scan=True) as staging, zipfile.ZipFile(staging, "w") as archive:
        for key in keys:
            entry = zipfile.ZipInfo(key)
            entry.file_size = (root / key).stat().st_size
            entry.external_attr = (stat.S_IFREG | 0o644) << 16
            with (root / key).open("rb") as source, archive.open(entry, "w") as sink:
                shutil.copyfileobj(source, sink, _COPY_BYTES)


@contextmanager
def _reading(key: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"The zip's entry {key} is cut short or damaged ({error}).") from None


def _scan_entries(entries: list[zipfile.ZipInfo]) -> dict[str, zipfile.ZipInfo]:
    """The scan's files by key. Of duplicate names the last wins, since zarr's own zips hold such."""
    if len(entries) > limits.FILES:
        raise InputError(f"The zip holds {len(entries):,} entries; the limit is {limits.FILES:,}.")
    named = {_safe_name(entry): entry for entry in entries}
    files = {
        name: entry
        for name, entry in named.items()
        if name and not entry.filename.endswith(("/", "\\")) and not is_litter(name)
    }
    top = _top_folder(files)
    keyed = {name.removeprefix(top): entry for name, entry in files.items() if name.startswith(top)}
    if clashes := folders_of(keyed) & keyed.keys():
        raise InputError(f"The zip holds {min(clashes)!r} both as a file and as a folder.")
    return keyed


def _safe_name(entry: zipfile.ZipInfo) -> str:
    name = entry.filename.replace("\\", "/")
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if name.startswith("/") or PureWindowsPath(name).drive or ".." in parts:
        raise InputError(f"The zip's entry {name[:200]!r} has a path that leads outside the scan.")
    if len(name.encode()) > limits.PATH_BYTES or any(len(part.encode()) > 255 for part in parts):
        raise InputError(f"The zip's entry {name[:60]!r}… has too long a name.")
    if stat.S_ISLNK(entry.external_attr >> 16):
        raise InputError(f"The zip's entry {name!r} is a symbolic link; a zipped scan holds only files.")
    if entry.flag_bits & 1:
        raise InputError(f"The zip's entry {name!r} is encrypted.")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"The zip's entry {name!r} is neither stored nor deflated: zip the scan in the plain way.")
    if entry.header_offset < 0:
        raise InputError("The scan is not a whole zip file: its start is cut off.")
    return "/".join(parts)


def _top_folder(files: dict[str, zipfile.ZipInfo]) -> str:
    """The prefix of the shallowest Zarr node: empty, or the folders that the scan was zipped in."""
    tops = {name.removesuffix(marker) for name in files for marker in ROOT_MARKERS if name.split("/")[-1] == marker}
    if not tops:
        raise InputError("The zip holds no Zarr group: it has neither zarr.json nor .zgroup.")
    depth = min(top.count("/") for top in tops)
    shallowest = sorted(top for top in tops if top.count("/") == depth)
    if len(shallowest) > 1:
        raise InputError(f"The zip holds no single scan at its top: it has {', '.join(shallowest[:4])}.")
    return shallowest[0]


def _check_growth(entries: dict[str, zipfile.ZipInfo], zip_bytes: int) -> None:
    if sum(entry.compress_size for entry in entries.values()) > zip_bytes:
        raise InputError("The zip is damaged: its entries overlap or run past its end.")
    unpacked = sum(entry.file_size for entry in entries.values())
    if unpacked > max(limits.ZIP_FREE_BYTES, limits.ZIP_GROWTH * zip_bytes):
        raise InputError(
            f"The zip would unpack from {zip_bytes:,} to {unpacked:,} bytes, over the limit of {limits.ZIP_GROWTH} "
            "times its size. Compress the arrays' chunks rather than the zip."
        )
