"""Single files that end in the SHA-256 of their content, such as checkpoints."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from polytomo_workers.storage.base import Damaged, Storage

_BLOCK_BYTES = 1 << 20
_DIGEST_BYTES = hashlib.sha256().digest_size


def put_sealed(storage: Storage, key: str, blocks: Iterable[bytes], size: int) -> None:
    def with_digest() -> Iterator[bytes]:
        digest = hashlib.sha256()
        for block in blocks:
            digest.update(block)
            yield block
        yield digest.digest()

    storage.put(key, with_digest(), size)


@contextmanager
def open_sealed(storage: Storage, key: str) -> Iterator[IO[bytes]]:
    """Opens a file once its content is verified, or raises `Damaged`. The digest stays at its end."""
    try:
        file = storage.open(key)
    except FileNotFoundError:
        raise Damaged(f"{key} is missing") from None
    with file:
        size, digest = file.seek(0, os.SEEK_END) - _DIGEST_BYTES, hashlib.sha256()
        file.seek(0)
        for at in range(0, size, _BLOCK_BYTES):
            digest.update(file.read(min(_BLOCK_BYTES, size - at)))
        if file.read() != digest.digest():
            raise Damaged(f"{key} has changed since it was written")
        file.seek(0)
        yield file
