"""One OME-TIFF: one page per slice, channel by channel, in the scanner's frame.

It is a BigTIFF whose pages are all alike, so every offset is known beforehand and the file can be sent as it is
made. tifffile cannot write without seeking back, so it supplies only the OME-XML.
"""

import struct
import uuid
from collections.abc import Iterator

from tifffile import OmeXml

from polytomo.result.checksums import digest
from polytomo.result.reader import Result

_ASCII, _SHORT, _LONG, _RATIONAL, _LONG8 = 2, 3, 4, 5, 16
_HEADER_BYTES = 16


def tiff_parts(image: Result) -> Iterator[bytes]:
    description = _ome_xml(image)
    description += b"\0" * (8 - len(description) % 8)
    place = _HEADER_BYTES + len(description)
    yield struct.pack("<2sHHHQ", b"II", 43, 8, 0, place) + description
    pages = image.channels * image.grid.shape[0]
    planes = (plane for channel in range(image.channels) for plane in image.slices(channel))
    for number, plane in enumerate(planes, 1):
        described = [(270, _ASCII, len(description.rstrip(b"\0")) + 1, _HEADER_BYTES)] if number == 1 else []
        page = _page(image, place, described, last=number == pages) + plane.astype("<f4").tobytes()
        place += len(page)
        yield page


def _page(image: Result, place: int, further: list[tuple[int, int, int, int]], last: bool) -> bytes:
    """The directory at `place` of a page whose pixels follow it at once."""
    (_, ny, nx), (_, dy, dx) = image.grid.shape, image.grid.voxel_mm
    tags = [
        (256, _LONG, 1, nx),
        (257, _LONG, 1, ny),
        (258, _SHORT, 1, 32),  # bits per sample
        (259, _SHORT, 1, 1),  # not compressed
        (262, _SHORT, 1, 1),  # black is lowest
        (277, _SHORT, 1, 1),  # samples per pixel
        (278, _LONG, 1, ny),  # rows per strip
        (279, _LONG8, 1, 4 * ny * nx),
        (282, _RATIONAL, 1, _pixels_per_centimetre(dx)),
        (283, _RATIONAL, 1, _pixels_per_centimetre(dy)),
        (296, _SHORT, 1, 3),  # centimetres
        (339, _SHORT, 1, 3),  # floats
        *further,
    ]
    pixels = place + 16 + 20 * (len(tags) + 1)
    entries = [struct.pack("<HHQQ", *tag) for tag in sorted([*tags, (273, _LONG8, 1, pixels)])]
    return struct.pack("<Q", len(entries)) + b"".join(entries) + struct.pack("<Q", 0 if last else pixels + 4 * ny * nx)


def _pixels_per_centimetre(voxel_mm: float) -> int:
    """The resolution, as TIFF packs a fraction: the numerator in the low 32 bits, the denominator in the high."""
    denominator = max(1, int(min(1e6, 1e8 * voxel_mm)))
    return round(10 / voxel_mm * denominator) | denominator << 32


def _ome_xml(image: Result) -> bytes:
    grid, (nz, ny, nx) = image.grid, image.grid.shape
    pages = image.channels * nz
    sizes = {f"PhysicalSize{axis}": voxel for axis, voxel in zip("ZYX", grid.voxel_mm, strict=True)}
    positions = {
        "PositionZ": grid.coordinates(0).tolist() * image.channels,
        "PositionY": [grid.origin_mm[1]] * pages,
        "PositionX": [grid.origin_mm[2]] * pages,
    }
    # The default UUID would hold the time and this host's network address.
    xml = OmeXml(Creator="Polytomo", UUID=str(uuid.uuid5(uuid.NAMESPACE_OID, digest(image.attributes))))
    xml.addimage(
        "float32",
        (image.channels, nz, ny, nx),
        (pages, 1, 1, ny, nx, 1),
        axes="CZYX",
        Description=f"Values in {image.unit}",
        Channel={"Name": image.channel_names},
        Plane=positions | {f"{name}Unit": ["mm"] * pages for name in positions},
        **sizes,
        **{f"{name}Unit": "mm" for name in sizes},
    )
    return xml.tostring(declaration=True).encode()
