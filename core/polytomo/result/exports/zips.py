"""Makes a zip as a stream, for readers that seek and for those that do not, such as Java's `ZipInputStream`.

An entry's size and CRC are known only after its bytes have gone out, so they follow it in a descriptor. A streaming
reader then needs the bytes to mark their own end, which deflate does even when it compresses nothing. Such a reader
also expects a descriptor with 64-bit sizes exactly where 32 bits are too few. `zipfile` must choose their width before
the entry is written, which is why the records are packed here.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

File = tuple[str, Iterable[bytes]]

_MOST_32, _MOST_16 = 0xFFFFFFFF, 0xFFFF
_VERSION, _VERSION_64, _UNIX = 20, 45, 3 << 8
_DESCRIPTOR_AND_UTF8, _DEFLATE = 0x0808, 8
_MIDNIGHT, _FIRST_DAY = 0, 0x21  # 1 January 1980, so that the same files always give the same zip
_READABLE_FILE = 0o100644 << 16
_COMMON = struct.pack("<4H", _DESCRIPTOR_AND_UTF8, _DEFLATE, _MIDNIGHT, _FIRST_DAY)


@dataclass
class _Entry:
    name: bytes
    offset: int
    crc: int = 0
    size: int = 0
    packed_size: int = 0


def zipped(files: Iterable[File]) -> Iterator[bytes]:
    """Gives out a zip of (name, parts) piece by piece. Nothing is compressed, since noisy values hardly shrink."""
    entries, offset = [], 0
    for name, parts in files:
        entries.append(_Entry(name.encode(), offset))
        for piece in _entry_pieces(entries[-1], parts):
            offset += len(piece)
            yield piece
    directory = b"".join(map(_directory_record, entries))
    yield directory + _end_records(len(entries), len(directory), offset)


def _entry_pieces(entry: _Entry, parts: Iterable[bytes]) -> Iterator[bytes]:
    """The local header, the bytes and the descriptor. It fills in the entry's CRC and sizes on the way."""
    yield struct.pack("<4sH8s3L2H", b"PK\3\4", _VERSION, _COMMON, 0, 0, 0, len(entry.name), 0) + entry.name
    deflater = zlib.compressobj(level=0, wbits=-zlib.MAX_WBITS)
    for part in parts:
        entry.crc, entry.size = zlib.crc32(part, entry.crc), entry.size + len(part)
        if packed := deflater.compress(part):
            entry.packed_size += len(packed)
            yield packed
    rest = deflater.flush()
    entry.packed_size += len(rest)
    layout = "<4sL2Q" if entry.packed_size > _MOST_32 else "<4s3L"
    yield rest + struct.pack(layout, b"PK\7\x08", entry.crc, entry.packed_size, entry.size)


def _directory_record(entry: _Entry) -> bytes:
    """A number that needs 64 bits moves to the extra field, and all ones stand in its place."""
    numbers = entry.size, entry.packed_size, entry.offset
    size, packed_size, offset = (min(number, _MOST_32) for number in numbers)
    wide = [number for number in numbers if number >= _MOST_32]
    extra = struct.pack(f"<2H{len(wide)}Q", 1, 8 * len(wide), *wide) if wide else b""
    versions = _UNIX | _VERSION_64, _VERSION_64 if wide else _VERSION
    head = struct.pack("<4s2H8s3L", b"PK\1\2", *versions, _COMMON, entry.crc, packed_size, size)
    return (
        head + struct.pack("<5H2L", len(entry.name), len(extra), 0, 0, 0, _READABLE_FILE, offset) + entry.name + extra
    )


def _end_records(count: int, size: int, offset: int) -> bytes:
    """The records that locate a directory of `count` entries and `size` bytes at `offset`."""
    narrow = min(count, _MOST_16), min(count, _MOST_16), min(size, _MOST_32), min(offset, _MOST_32)
    end = struct.pack("<4s4H2LH", b"PK\5\6", 0, 0, *narrow, 0)
    if count < _MOST_16 and max(size, offset) < _MOST_32:
        return end
    wide = struct.pack("<2H2L4Q", _UNIX | _VERSION_64, _VERSION_64, 0, 0, count, count, size, offset)
    locator = struct.pack("<4sLQL", b"PK\6\7", 0, offset + size, 1)
    return struct.pack("<4sQ", b"PK\6\6", len(wide)) + wide + locator + end
