"""A scan's files in a local folder, and what holds for its files wherever they lie."""

import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from polytomo.errors import InputError
from polytomo.scan import limits

ROOT_MARKERS = ("zarr.json", ".zgroup")
_LITTER = {"__MACOSX", ".DS_Store", "Thumbs.db", "desktop.ini"}
_PIECE_BYTES = 1 << 22  # read at a time for a checksum, so that a large shard is never held whole


class FolderFiles:
    """The files of a scan in a folder. A symbolic link may lead to a file inside the scan, and nowhere else."""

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
        return crc_in_pieces(partial(self.read, key), self.size(key))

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
        """Resolve a key to a path inside the scan. Every read asks, since a link may be added after the check."""
        path = Path(os.path.realpath(self._root / key))
        if not path.is_relative_to(self._root):
            raise InputError(f"{key} is a symbolic link that leads outside the scan.")
        return path


def is_litter(key: str) -> bool:
    """Whether a file manager left this file, as it does in folders and zips that people have opened."""
    return any(part in _LITTER or part.startswith("._") for part in key.split("/"))


def folders_of(keys: Iterable[str]) -> set[str]:
    """All folders that these keys lie in, at any depth."""
    return {key[:at] for key in keys for at, letter in enumerate(key) if letter == "/"}


def crc_in_pieces(read: Callable[[int, int], bytes], size: int) -> int:
    """The CRC-32 of a file of `size` bytes, of which `read(start, stop)` gives a range."""
    crc = 0
    for start in range(0, size, _PIECE_BYTES):
        crc = zlib.crc32(read(start, min(start + _PIECE_BYTES, size)), crc)
    return crc
