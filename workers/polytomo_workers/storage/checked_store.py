"""A Zarr store that keeps a list of its files' checksums, and refuses to read a file that differs from it."""

import hashlib
from collections.abc import Iterable
from typing import Self

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from polytomo_workers.storage.base import Damaged, File


class CheckedStore(WrapperStore[Store]):
    """Whole files are checked here. A part of a shard is left to the checksums of its chunks and its index."""

    def __init__(self, store: Store, files: dict[str, File]) -> None:
        super().__init__(store)
        self._files = files

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self._files)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if (listed := self._files.get(key)) is None:
            return None
        if (content := await super().get(key, prototype, byte_range)) is None:
            raise Damaged(f"{key} is missing")
        if byte_range is None and listed.sha256 and _describe(content) != listed:
            raise Damaged(f"{key} has changed since it was written")
        return content

    async def exists(self, key: str) -> bool:
        return key in self._files

    async def set(self, key: str, value: Buffer) -> None:
        await super().set(key, value)
        self._files[key] = _describe(value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if key not in self._files:
            await self.set(key, value)

    async def _set_many(self, values: Iterable[tuple[str, Buffer]]) -> None:
        for key, value in values:
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        await super().delete(key)
        self._files.pop(key, None)

    async def delete_dir(self, prefix: str) -> None:
        await super().delete_dir(prefix)
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        for key in [key for key in self._files if key.startswith(folder)]:
            del self._files[key]

    async def clear(self) -> None:
        await self.delete_dir("")


def _describe(content: Buffer) -> File:
    return File(len(content), hashlib.sha256(content.as_buffer_like()).hexdigest())
