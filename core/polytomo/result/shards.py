"""Writes one level's slices as Zarr shards, and reads whole shards back.

Chunks are plain little-endian floats with a checksum: noisy floats hardly compress, and a browser reads these as they
are. Shards are put together and taken apart here because zarr spends longer on each small chunk than on copying it.
"""

import math
from itertools import product

import google_crc32c
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BytesCodec, Crc32cCodec, ShardingCodec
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


def has_plain_shards(array: zarr.Array) -> bool:
    """Tell whether an array is stored as `ShardWriter` stores it, so that `read_shards` can read it."""
    codec = ShardingCodec(chunk_shape=array.chunks, codecs=[BytesCodec(endian="little"), Crc32cCodec()])
    return (
        getattr(array.metadata, "codecs", None) == (codec,)
        and array.dtype == np.float32
        and array.shards is not None
        and array.shards[:2] == (1, array.chunks[1])
    )


def read_shards(array: zarr.Array, channels: range, heights: range, rows: range) -> NDArray[np.float32]:
    """Return (channel, z, y, x) for rows that begin and end with a shard. What is not stored is NaN."""
    assert array.shards is not None
    _, depth, height, width = array.shards
    values = np.empty((len(channels), len(heights), len(rows), array.shape[3]), np.float32)
    layers = range(heights.start - heights.start % depth, heights.stop, depth)
    for channel, bottom, top, left in product(channels, layers, rows[::height], range(0, array.shape[3], width)):
        key = array.metadata.encode_chunk_key((channel, bottom // depth, top // height, left // width))
        first = max(bottom, heights.start)
        layer = values[channel - channels.start, first - heights.start : bottom + depth - heights.start]
        part = layer[:, top - rows.start : top - rows.start + height, left : left + width]
        if (shard := sync((array.store_path / key).get())) is None:
            part[:] = np.nan
        else:
            _decode_shard(shard.as_numpy_array(), array, first - bottom, part)
    return values


def _decode_shard(shard: NDArray[np.uint8], array: zarr.Array, first: int, out: NDArray[np.float32]) -> None:
    """Fill `out` from a shard's slice `first` on. Raises ValueError if a checksum or a size is wrong."""
    _, depth, height, width = array.chunks
    index = _index(shard, array).tolist()
    for top, left in product(range(0, out.shape[1], height), range(0, out.shape[2], width)):
        offset, size = index[top // height][left // width]
        part = out[:, top : top + height, left : left + width]
        if offset == _ABSENT:
            part[:] = np.nan
        else:
            chunk = _unsealed(shard[offset : offset + size]).view("<f4").reshape(depth, height, width)
            part[:] = chunk[first : first + len(part), : part.shape[1], : part.shape[2]]


def check_shard(shard: NDArray[np.uint8], array: zarr.Array) -> None:
    """Raise ValueError unless the shard's index and all its chunks have their checksums."""
    for offset, size in _index(shard, array).reshape(-1, 2).tolist():
        if offset != _ABSENT:
            _unsealed(shard[offset : offset + size])


def _index(shard: NDArray[np.uint8], array: zarr.Array) -> NDArray[np.uint64]:
    """Return the offset and the size of each chunk, by its row and column."""
    assert array.shards is not None
    counts = array.shards[2] // array.chunks[2], array.shards[3] // array.chunks[3]
    return _unsealed(shard[-16 * math.prod(counts) - 4 :]).view("<u8").reshape(*counts, 2)


def _unsealed(encoded: NDArray[np.uint8]) -> NDArray[np.uint8]:
    if len(encoded) <= 4 or google_crc32c.value(encoded[:-4]) != int.from_bytes(encoded[-4:].data, "little"):
        raise ValueError("The checksum does not match.")
    return encoded[:-4]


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
