"""The listed codecs, decoded with a bound on what a chunk may grow to.

zarr's own pipeline sets no such bound, and would run whatever codec a file names.
"""

import bz2
import lzma
import math
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numcodecs
import numpy as np

from polytomo.errors import InputError, unknown

Data = bytes | memoryview | np.ndarray
Step = Callable[[Data], Data]
DAMAGE = (ValueError, RuntimeError, EOFError, OSError, IndexError, zlib.error, lzma.LZMAError)

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SLACK_BYTES = 1024  # For a checksum or a header that lies inside a compressed chunk.


def decoding_step(name: str, settings: Mapping[str, Any], chunk_bytes: int) -> Step:
    """The function that undoes one bytes-to-bytes codec or filter, for chunks of `chunk_bytes` when decoded."""
    name = name.removeprefix("numcodecs.")
    if name in _INFLATERS:
        return partial(_INFLATERS[name], size=chunk_bytes)
    if name in _IN_PLACE:
        if name == "delta" and any(
            np.dtype(settings.get(key) or "f4").kind not in "iuf" for key in ("dtype", "astype")
        ):
            raise InputError("its delta filter must be of a numeric type")
        return numcodecs.get_codec({**settings, "id": name}).decode
    raise InputError(f"only listed codecs are decoded: {unknown('codec', name, sorted([*_INFLATERS, *_IN_PLACE]))}")


def as_array(data: Data, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    flat = _bytes(data)
    if flat.size != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"it holds {flat.size:,} bytes, not {math.prod(shape) * dtype.itemsize:,}")
    return (flat != 0 if dtype.kind == "b" else flat.view(dtype)).reshape(shape)


def _bytes(data: Data) -> np.ndarray:
    return data.reshape(-1).view(np.uint8) if isinstance(data, np.ndarray) else np.frombuffer(data, np.uint8)


def _number(data: Data, start: int, length: int) -> int:
    return int.from_bytes(_bytes(data)[start : start + length].tobytes(), "little")


def _room(declared: int, size: int) -> np.ndarray:
    if not 0 < declared <= size + size // 8 + _SLACK_BYTES:
        raise ValueError(f"it would decode to {declared:,} bytes, not {size:,}")
    return np.empty(declared, np.uint8)


def _zstd(data: Data, size: int) -> Data:
    if _bytes(data)[:4].tobytes() != _ZSTD_MAGIC:
        raise ValueError("it is not zstd data")
    flags = _number(data, 4, 1)
    single_segment = flags >> 5 & 1
    length = (single_segment, 2, 4, 8)[flags >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    declared = _number(data, start, length) + 256 * (length == 2) if length else size
    return numcodecs.Zstd().decode(data, out=_room(declared, size))


def _blosc(data: Data, size: int) -> Data:
    if not 16 <= _number(data, 12, 4) <= _bytes(data).size:  # Blosc itself would read on past the end.
        raise ValueError("it is shorter than its header says")
    return numcodecs.Blosc().decode(data, out=_room(_number(data, 4, 4), size))


def _lz4(data: Data, size: int) -> Data:
    return numcodecs.LZ4().decode(data, out=_room(_number(data, 0, 4), size))


def _stream(start: Callable[[], Any], data: Data, size: int) -> Data:
    inflater = start()
    decoded: bytes = inflater.decompress(data, size + size // 8 + _SLACK_BYTES)
    if not inflater.eof:
        raise ValueError(f"it does not end at {size:,} decoded bytes")
    return decoded


def _crc32c(data: Data, size: int) -> Data:
    import google_crc32c

    body = _bytes(data)[:-4].tobytes()
    if google_crc32c.value(body) != _number(data, len(body), 4):
        raise ValueError("its checksum does not match")
    return body


_INFLATERS: dict[str, Callable[..., Data]] = {
    "zstd": _zstd,
    "blosc": _blosc,
    "lz4": _lz4,
    "gzip": partial(_stream, partial(zlib.decompressobj, wbits=31)),
    "zlib": partial(_stream, zlib.decompressobj),
    "bz2": partial(_stream, bz2.BZ2Decompressor),
    "lzma": partial(_stream, partial(lzma.LZMADecompressor, memlimit=1 << 28)),
    "crc32c": _crc32c,
}
_IN_PLACE = ("shuffle", "delta", "adler32", "fletcher32")
