"""Writes one level's slices as Zarr shards.

Chunks are plain little-endian floats with a checksum: noisy floats hardly compress, and a browser reads these as they
are. Shards are put together here because zarr spends longer on each small chunk than on copying it.
"""

import math

import google_crc32c
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BytesCodec, Crc32cCodec
from zarr.core.buffer import cpu
from zarr.core.sync import sync
from zarr.storage import StorePath

from polytomo.result.layout import AXES, Level
from polytomo.result.spool import Spool

_ABSENT = np.iinfo(np.uint64).max


class ShardWriter:
    """Collects slices until they fill a layer of shards."""

    def __init__(self, place: StorePath, level: Level, channels: int) -> None:
        self._place, self._level, self._channels = place, level, channels
        self._spool = Spool((channels, *level.shape[1:]))
        self._held = self._layer = 0
        zarr.create_array(
            place,
            shape=(channels, *level.shape),
            dtype="float32",
            chunks=(1, *level.chunk),
            shards=(1, *level.shard),
            serializer=BytesCodec(endian="little"),
            compressors=[Crc32cCodec()],
            fill_value=np.nan,  # a lost shard must never pass for air
            dimension_names=AXES,
            overwrite=True,
        )

    def add(self, planes: NDArray[np.float32]) -> None:
        """Takes the next slice (channel, y, x)."""
        for channel, plane in enumerate(planes):
            self._spool.put(self._held, channel, 0, plane)
        self._held += 1
        if self._held == self._level.shard[0]:
            self._flush()

    def close(self) -> None:
        if self._held:
            self._flush()
        self._spool.close()

    def _flush(self) -> None:
        _, height, width = self._level.shard
        for channel in range(self._channels):
            for top in range(0, self._level.shape[1], height):
                band = self._band(channel, top)
                for left in range(0, band.shape[2], width):
                    shard = _encode_shard(band[:, :, left : left + width], self._level)
                    key = self._place / f"c/{channel}/{self._layer}/{top // height}/{left // width}"
                    sync(key.set(cpu.Buffer.from_array_like(shard)))
        self._held, self._layer = 0, self._layer + 1

    def _band(self, channel: int, top: int) -> NDArray[np.float32]:
        """One channel's held slices, from row `top` for the height of a shard."""
        _, ny, nx = self._level.shape
        band = np.empty((self._held, min(self._level.shard[1], ny - top), nx), np.float32)
        for index, rows in enumerate(band):
            self._spool.get(index, channel, top, rows)
        return band


def _encode_shard(values: NDArray[np.float32], level: Level) -> NDArray[np.uint8]:
    """Encodes a shard: the chunks that hold any of `values`, row by row, then the index. Each ends in its CRC-32C."""
    depth, height, width = level.chunk
    rows, columns = math.ceil(values.shape[1] / height), math.ceil(values.shape[2] / width)
    chunk_bytes = 4 * depth * height * width + 4
    index = np.full((level.shard[1] // height, level.shard[2] // width, 2), _ABSENT, "<u8")
    shard = np.zeros(rows * columns * chunk_bytes + index.nbytes + 4, np.uint8)
    for number, (row, column) in enumerate(np.ndindex(rows, columns)):
        part = values[:, row * height : (row + 1) * height, column * width : (column + 1) * width]
        encoded = shard[number * chunk_bytes : (number + 1) * chunk_bytes]
        encoded[:-4].view("<f4").reshape(level.chunk)[tuple(map(slice, part.shape))] = part
        _seal(encoded)
        index[row, column] = number * chunk_bytes, chunk_bytes
    encoded = shard[rows * columns * chunk_bytes :]
    encoded[:-4] = index.view(np.uint8).ravel()
    _seal(encoded)
    return shard


def _seal(encoded: NDArray[np.uint8]) -> None:
    encoded[-4:].view("<u4")[0] = google_crc32c.value(encoded[:-4])
