"""The store as a folder, on this host or shared."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

from polytomo_workers.storage.base import Entry

if TYPE_CHECKING:
    from zarr.abc.store import Store

_BLOCK = 1 << 20


class FolderStorage:
    def __init__(self, root: Path) -> None:
        self._root = root.absolute()
        self.url = str(self._root)
        self.folder: Path | None = self._root

    def zarr(self, prefix: str, *, writable: bool = False) -> "Store":
        from zarr.storage import LocalStore

        return LocalStore(self._root / prefix, read_only=not writable)

    def get(self, key: str) -> bytes | None:
        try:
            return (self._root / key).read_bytes()
        except FileNotFoundError:
            return None

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        with self.open(key) as file:
            file.seek(start)
            for at in range(start, stop, _BLOCK):
                yield file.read(min(_BLOCK, stop - at))

    def open(self, key: str) -> IO[bytes]:
        return (self._root / key).open("rb")

    def put(self, key: str, content: bytes | Iterator[bytes], size: int = 0) -> None:
        draft = self._root / f"{key}.{secrets.token_hex(4)}.partial"
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
            self.adopt(draft, key)
        finally:
            draft.unlink(missing_ok=True)

    def adopt(self, path: Path, key: str) -> None:
        target = self._root / key
        target.parent.mkdir(parents=True, exist_ok=True)
        _sync([*path.rglob("*"), path])
        path.replace(target)
        _sync([self._root / parent for parent in Path(key).parents])

    def flush(self, prefix: str) -> None:
        top = self._root / prefix
        _sync([*top.rglob("*"), top, *(self._root / parent for parent in Path(prefix).parents)])

    def files(self, prefix: str) -> Iterator[Entry]:
        top = self._root / prefix
        for path in [top] if top.is_file() else (Path(at, name) for at, _, names in os.walk(top) for name in names):
            with suppress(FileNotFoundError):
                status = path.stat()
                stamp = f"{status.st_mtime_ns}-{status.st_ctime_ns}"
                yield Entry(path.relative_to(top).as_posix(), status.st_size, status.st_mtime, stamp)

    def children(self, prefix: str) -> list[str]:
        try:
            return [entry.name for entry in os.scandir(self._root / prefix) if entry.is_dir()]
        except FileNotFoundError:
            return []

    def delete(self, prefix: str) -> None:
        shutil.rmtree(self._root / prefix, ignore_errors=True)


def _sync(paths: list[Path]) -> None:
    from polytomo.publish import sync

    for path in paths:
        sync(path)
