"""What a task leaves for the stitch: its kept slices, one more at each cut, and its figures. All are checksummed."""

import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store

FORMAT_VERSION = 2
VOLUME = "volume"
BLOCK_VALUES = 2**21  # in a chunk, unless one slice has more
# What Zarr and JSON raise on altered content. A store that cannot be reached raises other errors, which are no damage.
_UNREADABLE = (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError)


class DamagedPiece(OSError):
    """The output of some tasks is lost or altered, so they must be computed again."""

    def __init__(self, tasks: Sequence[str]) -> None:
        super().__init__(tuple(tasks))
        self.tasks = tuple(tasks)

    def __str__(self) -> str:
        return f"the stored piece of {', '.join(self.tasks)} is damaged"


@dataclass(frozen=True)
class Slices:
    """Some slices of an image, as (channel, z, y, x). `attributes` describe it unless its channels are the bins."""

    values: np.ndarray
    attributes: Mapping[str, Any] = field(default_factory=dict)


def write_piece(store: Store, task: str, images: Mapping[str, Slices], figures: Mapping[str, Any]) -> None:
    """Store a task's images and figures. The record that describes them goes last, so a piece that has it is whole."""
    group = zarr.create_group(store, overwrite=True)
    records = {}
    for name, image in images.items():
        channels, count, *plane = shape = image.values.shape
        most = int(np.clip(BLOCK_VALUES // image.values[:, 0].size, 1, count))
        depth = -(-count // -(-count // most))
        array = group.create_array(
            name, shape=shape, dtype=np.float32, chunks=(channels, depth, *plane), compressors=None, fill_value=np.nan
        )
        checksums = []
        for start in range(0, count, depth):
            array[:, start : start + depth] = block = np.ascontiguousarray(image.values[:, start : start + depth], "f4")
            checksums.append(zlib.crc32(block.data))
        records[name] = {"shape": shape, "depth": depth, "checksums": checksums, "attributes": dict(image.attributes)}
    record = json.dumps({"version": FORMAT_VERSION, "task": task, "images": records, "figures": dict(figures)})
    group.attrs["polytomo"] = {"record": record, "checksum": zlib.crc32(record.encode())}


class Piece:
    """A stored piece. Whatever is read of it is verified, and `DamagedPiece` says if it is not what was written."""

    def __init__(self, store: Store, task: str | None = None) -> None:
        self._store = store
        self.task = task or "a task"
        with self._reading():
            stored: Any = zarr.open_group(store, mode="r", zarr_format=3, use_consolidated=False).attrs["polytomo"]
            self._require(zlib.crc32(stored["record"].encode()) == stored["checksum"])
            record = json.loads(stored["record"])
        self._require(record["version"] == FORMAT_VERSION and task in (None, record["task"]))
        self.task = record["task"]
        self.figures = record["figures"]
        self.images = record["images"]

    def blocks(self, name: str) -> Iterator[np.ndarray]:
        """Yield all of an image's slices, a few at a time."""
        shape, depth, checksums = (self.images[name][key] for key in ("shape", "depth", "checksums"))
        with self._reading():
            array = zarr.open_array(self._store, path=name, mode="r", zarr_format=3)
        self._require(array.shape == tuple(shape) and array.chunks == (shape[0], depth, *shape[2:]))
        for index, checksum in enumerate(checksums):
            with self._reading():
                block = np.ascontiguousarray(array[:, index * depth : (index + 1) * depth], np.float32)
            self._require(zlib.crc32(block.data) == checksum)
            yield block

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _UNREADABLE as error:
            raise DamagedPiece([self.task]) from error

    def _require(self, sound: bool) -> None:
        if not sound:
            raise DamagedPiece([self.task])


def is_damaged(store: Store, task: str) -> bool:
    """Read a whole piece, and tell whether any of it fails its checks."""
    try:
        piece = Piece(store, task)
        for name in piece.images:
            for _ in piece.blocks(name):
                pass
    except DamagedPiece:
        return True
    return False
