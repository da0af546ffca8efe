"""Opens a finished result, and verifies its metadata and chunks as they are read."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import LocalStore, StorePath, ZipStore

from polytomo.errors import InputError
from polytomo.physics import Energies
from polytomo.result.checksums import METADATA, DamagedResult, read_metadata, verify
from polytomo.result.layout import FORMAT_VERSION, grid_of
from polytomo.result.shards import has_plain_shards, read_shards
from polytomo.result.spool import SPOOL_BYTES, Spool

_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError)


class Result:
    """An image (channel, z, y, x): a reconstruction in 1/mm, or one of the images beside it."""

    outer: "Result | None" = None  # the image that this one lies in

    def __init__(self, place: StorePath, described: dict[str, Any]) -> None:
        """`described` holds the attributes of the group at `place`. Use `open_result`, which verifies them."""
        self.place = place
        self.attributes: dict[str, Any] = described["polytomo"]
        self.array = zarr.open_array(place / "0", mode="r", zarr_format=3)
        self.grid = grid_of(described["ome"], self.array.shape[1:])

    def __repr__(self) -> str:
        return f"Result(shape={self.array.shape}, voxel_mm={self.grid.voxel_mm})"

    @property
    def channels(self) -> int:
        return self.array.shape[0]

    @property
    def metrics(self) -> dict[str, Any]:
        return dict(self.attributes.get("metrics") or {})

    @property
    def energies(self) -> Energies:
        """The energies of the channels, which are unknown unless those hold attenuation."""
        energies = Energies.from_json(self.attributes.get("energies") or self.attributes)
        described = len(energies.effective_kev or energies.bins_kev or [None])
        return energies if described == self.channels and self.unit == "1/mm" else Energies()

    @property
    def bins(self) -> list[int]:
        """Which of the scan's bins the channels are."""
        bins = None if "channels" in self.attributes else self.attributes.get("bins")
        return list(bins or range(self.channels))

    @property
    def channel_names(self) -> list[str]:
        if names := self.attributes.get("channels"):
            return list(names)
        energies = self.energies
        ranges = [f" ({low:g}-{high:g} keV)" for low, high in energies.bins_kev or ()]
        ranges = ranges or [f" ({kev:g} keV)" for kev in energies.effective_kev or ()] or [""] * self.channels
        return [f"bin {index}{kev}" for index, kev in zip(self.bins, ranges, strict=True)]

    @property
    def unit(self) -> str:
        return str(self.attributes.get("unit", "1/mm"))

    @property
    def subject(self) -> dict[str, Any]:
        """The patient and the study, which only the result itself stores."""
        return dict(self.attributes.get("subject") or {}) if self.outer is None else self.outer.subject

    @cached_property
    def volume(self) -> NDArray[np.float32]:
        """The whole image in memory. `read` takes a part of a large one."""
        return self.read(slice(None))

    def read(self, *selection: int | slice) -> NDArray[np.float32]:
        """Reads `array[selection]`. A damaged or lost shard is an error."""
        try:
            values = np.asarray(self._stored(selection), np.float32)
        except (ValueError, *_ZIP_DAMAGE) as error:
            raise DamagedResult(f"a chunk of {self.array.path!r} is cut or altered") from error
        if values.size and np.isnan(values.min()):
            raise DamagedResult(f"a file of {self.array.path!r} is missing or empty")
        return values

    def _stored(self, selection: tuple[int | slice, ...]) -> Any:
        """Return `array[selection]`, without zarr's work on each chunk where whole shards are needed anyway."""
        if len(selection) > self.array.ndim or not all(isinstance(part, int | slice) for part in selection):
            return self.array[selection]
        whole = (*selection, *[slice(None)] * (self.array.ndim - len(selection)))
        picked = [range(count)[part] for count, part in zip(self.array.shape, whole, strict=True)]
        spans = [span if isinstance(span, range) else range(span, span + 1) for span in picked]
        channels, heights, rows, columns = spans
        height = (self.array.shards or self.array.chunks)[2]
        in_shards = rows.start % height == 0 and (rows.stop % height == 0 or rows.stop == self.array.shape[2])
        unbroken = all(span and span.step == 1 for span in spans)
        if not (unbroken and in_shards and len(columns) == self.array.shape[3] and has_plain_shards(self.array)):
            return self.array[selection]
        kept = tuple(slice(None) if isinstance(span, range) else 0 for span in picked)
        return read_shards(self.array, channels, heights, rows)[kept]

    def slices(
        self, channels: int | slice = slice(None), box: Sequence[slice] = (slice(None),) * 3
    ) -> Iterator[NDArray[np.float32]]:
        """The slices of `box` in rising z: (y, x) of one channel, or (channel, y, x). Memory stays bounded."""
        along_z, rows, columns = (range(n)[part] for n, part in zip(self.grid.shape, box, strict=True))
        chosen = [channels] if isinstance(channels, int) else range(self.channels)[channels]
        depth = self.array.chunks[1]
        for start in range(along_z.start - along_z.start % depth, along_z.stop, depth):
            layer = range(max(start, along_z.start), min(start + depth, along_z.stop))
            if 4 * len(chosen) * len(layer) * len(rows) * len(columns) <= SPOOL_BYTES:
                yield from np.moveaxis(self.read(channels, *map(_as_slice, (layer, rows, columns))), -3, 0)
            else:
                spooled = self._spooled(chosen, layer, rows, columns)
                yield from (planes[0] if isinstance(channels, int) else planes for planes in spooled)

    def _spooled(self, channels: Sequence[int], layer: range, rows: range, columns: range) -> Iterator[np.ndarray]:
        """The slices of one layer of chunks, each of which is read only once."""
        shape, height = (len(channels), len(rows), len(columns)), (self.array.shards or self.array.chunks)[2]
        with closing(Spool(shape)) as spool:
            for (index, channel), top in product(enumerate(channels), range(0, len(rows), height)):
                band = self.read(channel, *map(_as_slice, (layer, rows[top : top + height], columns)))
                for z, part in enumerate(band):
                    spool.put(z, index, top, part)
            yield from (spool.get(z, 0, 0, np.empty(shape, np.float32)) for z in range(len(layer)))

    def image(self, name: str) -> "Result | None":
        """The image at `name` beside this one, such as `materials`, if there is one."""
        place = self.place / name
        image = _open_image(place)
        if image is None and _metadata(place / "0") is not None:
            raise DamagedResult(f"{(place / METADATA).path} is missing or incomplete")
        if image is not None:
            image.outer = self
        return image


def open_result(source: str | PathLike[str] | Store) -> Result:
    """Opens a result in a folder, a zip or a Zarr store."""
    name = "The store" if isinstance(source, Store) else str(source)
    store = source if isinstance(source, Store) else _local_store(Path(source))
    result = _open_image(StorePath(store))
    if result is None:
        raise InputError(f"{name} is not a finished Polytomo result.")
    if not isinstance(source, Store) and "subject" not in result.attributes:
        folder = Path(source).resolve().parent
        if (folder / METADATA).is_file() and _open_image(StorePath(_local_store(folder))):
            result.outer = open_result(folder)
    return result


def _open_image(place: StorePath) -> Result | None:
    """The verified image at `place`, or None if no finished image is there."""
    group = _metadata(place)
    described = group.get("attributes") if isinstance(group, dict) else None
    if not isinstance(described, dict) or not isinstance(described.get("polytomo"), dict):
        return None
    version = described["polytomo"].get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"The result is in version {version} of the format: upgrade Polytomo.")
    try:
        verify(place, described)
        return Result(place, described) if "ome" in described else None
    except DamagedResult:
        raise
    except (FileNotFoundError, ValueError, LookupError, TypeError, *_ZIP_DAMAGE) as error:
        raise DamagedResult(f"the metadata of {(place / '0').path!r} are missing or make no sense") from error


def _metadata(place: StorePath) -> Any:
    try:
        return read_metadata(place / METADATA)
    except _ZIP_DAMAGE as error:
        raise DamagedResult(f"{(place / METADATA).path} is cut or altered in the zip") from error


def _as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop)


def _local_store(path: Path) -> Store:
    if path.is_dir():
        return LocalStore(path, read_only=True)
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a result: it is neither a folder nor a zip.")
    try:
        return sync(ZipStore.open(path, mode="r"))
    except _ZIP_DAMAGE as error:
        raise DamagedResult(f"the list of files in {path.name} is cut or altered") from error
