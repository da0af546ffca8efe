"""A copy of a result with all its images. Voxels are checked on the way, and stray files are left behind."""

import json
import posixpath
from collections.abc import Iterator
from itertools import product

import zarr
from zarr.core.sync import sync
from zarr.storage import StorePath

from polytomo.result.checksums import METADATA, DamagedResult, read_metadata, with_checksums
from polytomo.result.exports.deidentify import is_deidentified
from polytomo.result.exports.zips import File
from polytomo.result.images import MONO, find_image
from polytomo.result.reader import Result
from polytomo.result.shards import check_shard, has_plain_shards

_BLOCK_BYTES = 2**20


def zarr_files(result: Result) -> list[File]:
    """Return the copy's files. All metadata are verified here, and each shard when it is read."""
    find_image(result, MONO)  # raises if the maps have lost theirs
    return list(_image_files(result, ""))


def _image_files(image: Result, folder: str) -> Iterator[File]:
    described = read_metadata(image.place / METADATA)["attributes"]
    levels = [level["path"] for level in described["ome"]["multiscales"][0]["datasets"]]
    if is_deidentified(image):
        described = with_checksums(image.place, {"ome": described["ome"], "polytomo": image.attributes}, len(levels))
    yield folder + METADATA, _json({"attributes": described, "zarr_format": 3, "node_type": "group"})
    for level in levels:
        array = zarr.open_array(image.place / level, mode="r", zarr_format=3)
        yield f"{folder}{level}/{METADATA}", _json(read_metadata(array.store_path / METADATA))
        sides = zip(array.shape, array.shards or array.chunks, strict=True)
        for index in product(*(range(-(-count // side)) for count, side in sides)):
            key = array.metadata.encode_chunk_key(index)
            yield f"{folder}{level}/{key}", _shard(array, key)
    for name in sorted(set(sync(_names_in(image.place))) - {METADATA, *levels}):
        if name.isidentifier() and (inner := image.image(name)):
            yield from _image_files(inner, f"{folder}{name}/")


def _shard(array: zarr.Array, key: str) -> Iterator[bytes]:
    name = posixpath.join(array.path, key)
    if not (stored := sync((array.store_path / key).get())):
        raise DamagedResult(f"{name} is missing or empty")
    if has_plain_shards(array):
        try:
            check_shard(stored.as_numpy_array(), array)
        except ValueError:
            raise DamagedResult(f"{name} is cut or altered") from None
    for start in range(0, len(stored), _BLOCK_BYTES):
        yield stored[start : start + _BLOCK_BYTES].to_bytes()


async def _names_in(place: StorePath) -> list[str]:
    return [name async for name in place.store.list_dir(place.path)]


def _json(document: object) -> list[bytes]:
    return [json.dumps(document, indent=2).encode()]
