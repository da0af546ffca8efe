"""What the pool needs of a folder or a bucket."""

from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from zarr.abc.store import Store


class Damaged(OSError):
    """A stored file is no longer what was written."""


class File(NamedTuple):
    """What is recorded of a file when it is written."""

    size: int
    sha256: str


class Entry(NamedTuple):
    """A file. Its key starts below the prefix that was listed, and its stamp changes whenever it is written."""

    key: str
    size: int
    modified: float
    stamp: str


class Storage(Hashable, Protocol):
    url: str
    folder: Path | None
    """Where it lies on this host, unless it is a bucket."""

    def zarr(self, prefix: str, *, writable: bool = False) -> "Store": ...

    def get(self, key: str) -> bytes | None: ...

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        """Yields these bytes of a file, in blocks. Raises FileNotFoundError."""

    def open(self, key: str) -> IO[bytes]:
        """Opens a file that may be too large for memory. Raises FileNotFoundError."""

    def put(self, key: str, content: bytes | Iterator[bytes], size: int = 0) -> None:
        """Writes a file durably, whole or not at all. A stream that may be large needs its rough `size`."""

    def adopt(self, path: Path, key: str) -> None:
        """Takes a local file or folder in, durably. `path` may be gone afterwards."""

    def flush(self, prefix: str) -> None:
        """Makes all that was written below `prefix` durable."""

    def files(self, prefix: str) -> Iterator[Entry]: ...

    def children(self, prefix: str) -> list[str]:
        """Returns the names of the folders right below `prefix`."""

    def delete(self, prefix: str) -> None: ...
