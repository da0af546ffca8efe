"""What a Zarr array's metadata say, in version 2 or 3: its shape, its type and how its chunks are stored."""

import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from polytomo.errors import InputError
from polytomo.scan import limits
from polytomo.scan.codecs import Data, Step, as_array, decoding_step
from polytomo.scan.files import Files

Shape = tuple[int, ...]
Decoder = Callable[[Data], np.ndarray]
ABSENT = 2**64 - 1  # A shard's index has this for a chunk that was left out.

_MOST_CODECS = 8  # real chains have up to four; each further one could take a chunk's memory
_TYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|[<>|](b1|[iu][1248]|f[248])")


@dataclass(frozen=True)
class ShardIndex:
    """The table of where each chunk lies in a shard."""

    size: int
    at_start: bool
    decode: Decoder


@dataclass(frozen=True)
class Layout:
    """How an array is stored. A file holds one chunk or, as a shard, `per_file` chunks along each axis."""

    shape: Shape
    dtype: np.dtype
    fill: float
    chunk: Shape
    decode: Decoder
    key_prefix: str
    key_separator: str
    per_file: Shape
    index: ShardIndex | None = None


def read_json(files: Files, key: str) -> dict[str, Any]:
    if files.size(key) > limits.METADATA_BYTES:
        raise InputError(f"{key} is over the limit of {limits.METADATA_BYTES >> 20} MB for metadata")
    text = files.read(key)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{key} is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        raise InputError(f"{key} does not hold a JSON object")
    return document


def read_layout(files: Files, name: str, zarr_version: int) -> Layout:
    key = metadata_key(name, zarr_version)
    document = read_json(files, key)
    try:
        layout = _version_3(document) if zarr_version == 3 else _version_2(document)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, IndexError, RecursionError) as error:
        raise InputError(f"{key} is not the metadata of a Zarr array ({type(error).__name__}: {error})") from None
    if layout.key_separator not in ("/", "."):
        raise InputError(f"{key} has a chunk key separator that is neither / nor a full stop")
    return layout


def metadata_key(name: str, zarr_version: int) -> str:
    return f"{name}/zarr.json" if zarr_version == 3 else f"{name}/.zarray"


def _version_2(document: Mapping[str, Any]) -> Layout:
    shape, dtype = _shape(document["shape"], least=0), _numeric_type(document["dtype"])
    chunk = _chunk_shape(document["chunks"], shape)
    codecs = [codec for codec in (*(document.get("filters") or ()), document.get("compressor")) if codec]
    steps = _steps([(codec["id"], codec) for codec in codecs], chunk, dtype)
    axes = list(range(len(shape)))[:: {"C": 1, "F": -1}[document["order"]]]
    separator = document.get("dimension_separator") or "."
    fill = _fill(document.get("fill_value"), dtype)
    return Layout(shape, dtype, fill, chunk, _decoder(steps, dtype, chunk, axes), "", separator, (1,) * len(shape))


def _version_3(document: Mapping[str, Any]) -> Layout:
    if document["node_type"] != "array":
        raise InputError("it must be an array, not a group")
    if document.get("storage_transformers") or document["chunk_grid"]["name"] != "regular":
        raise InputError("only a regular grid of chunks, with no storage transformer, can be read")
    shape, dtype = _shape(document["shape"], least=0), _numeric_type(document["data_type"])
    stored = _chunk_shape(document["chunk_grid"]["configuration"]["chunk_shape"], shape)
    scheme, settings = _named(document["chunk_key_encoding"])
    separator = settings.get("separator", {"default": "/", "v2": "."}[scheme])
    prefix = "c" + separator if scheme == "default" else ""
    codecs = [_named(codec) for codec in document["codecs"]]
    sharding = codecs[0][1] if [name for name, _ in codecs] == ["sharding_indexed"] else None
    chunk = _chunk_shape(sharding["chunk_shape"], shape) if sharding else stored
    decode = _pipeline([_named(codec) for codec in sharding["codecs"]] if sharding else codecs, chunk, dtype)
    fill = _fill(document["fill_value"], dtype)
    per_file, index = _shard_index(sharding, stored, chunk) if sharding else ((1,) * len(shape), None)
    return Layout(shape, dtype, fill, chunk, decode, prefix, separator, per_file, index)


def _shard_index(settings: Mapping[str, Any], shard: Shape, chunk: Shape) -> tuple[Shape, ShardIndex]:
    """A shard's count of chunks along each axis, and how to read its table of them."""
    if any(outer % inner for outer, inner in zip(shard, chunk, strict=True)):
        raise InputError(f"its chunks {list(chunk)} do not divide its shards {list(shard)}")
    per_file = tuple(outer // inner for outer, inner in zip(shard, chunk, strict=True))
    if math.prod(per_file) > limits.CHUNKS:
        raise InputError(f"a shard of {math.prod(per_file):,} chunks is over the limit of {limits.CHUNKS:,}")
    codecs = [_named(codec) for codec in settings["index_codecs"]]
    size = 16 * math.prod(per_file) + 4 * sum(name == "crc32c" for name, _ in codecs)
    decode = _pipeline(codecs, (*per_file, 2), np.dtype(np.uint64))
    return per_file, ShardIndex(size, settings.get("index_location") == "start", decode)


def _pipeline(codecs: list[tuple[str, Mapping[str, Any]]], chunk: Shape, dtype: np.dtype) -> Decoder:
    """Decode version 3's chain: transposes or a delta filter, the values as bytes, then compressors and checksums."""
    axes = list(range(len(chunk)))
    while codecs[0][0] == "transpose":
        axes, codecs = [axes[axis] for axis in codecs[0][1]["order"]], codecs[1:]
    if sorted(axes) != list(range(len(chunk))):
        raise ValueError("the order of a transpose does not name each axis once")
    filters = codecs[:1] if codecs[0][0].removeprefix("numcodecs.") == "delta" else []
    if filters and axes != sorted(axes):
        raise InputError("its delta filter follows a transpose, so the order of the differences is not defined")
    (name, settings), *rest = codecs[len(filters) :]
    if name == "sharding_indexed" and not filters:
        stored = tuple(chunk[axis] for axis in axes)
        return _decoder([*_steps(rest, stored, dtype), _unsharding(settings, stored, dtype)], dtype, chunk, axes)
    if name != "bytes":
        raise InputError(
            f"only listed codecs are decoded, in their usual order, and {name!r} stands where 'bytes' must"
        )
    order: Literal["<", ">"] = ">" if settings.get("endian") == "big" else "<"
    if filters:
        return _decoder(_steps([_delta(filters[0][1], dtype, order), *rest], chunk, dtype), dtype, chunk, axes)
    return _decoder(_steps(rest, chunk, dtype), dtype.newbyteorder(order), chunk, axes)


def _delta(settings: Mapping[str, Any], dtype: np.dtype, order: Literal["<", ">"]) -> tuple[str, Mapping[str, Any]]:
    """Version 3's delta filter in the form of version 2, where the filter itself states the stored byte order."""
    summed = np.dtype(settings.get("dtype") or dtype)
    return "delta", {"dtype": summed.str, "astype": np.dtype(settings.get("astype") or summed).newbyteorder(order).str}


def _unsharding(settings: Mapping[str, Any], shard: Shape, dtype: np.dtype) -> Step:
    """Decode a shard that lies inside other codecs, which must be done whole. A missing chunk counts as lost data."""
    chunk = _chunk_shape(settings["chunk_shape"], shard)
    per_file, index = _shard_index(settings, shard, chunk)
    decode = _pipeline([_named(codec) for codec in settings["codecs"]], chunk, dtype)

    def unshard(data: Data) -> Data:
        data, whole = bytes(data), np.empty(shard, dtype)
        table = index.decode(data[: index.size] if index.at_start else data[-index.size :])
        for place in np.ndindex(per_file):
            start, length = map(int, table[place])
            if start == ABSENT:
                raise ValueError(f"its inner chunk {list(place)} is missing; write the array with zarr's shards=")
            part = tuple(slice(at * side, (at + 1) * side) for at, side in zip(place, chunk, strict=True))
            whole[part] = decode(data[start : start + length])
        return whole

    return unshard


def _steps(codecs: Sequence[tuple[str, Mapping[str, Any]]], chunk: Shape, dtype: np.dtype) -> list[Step]:
    size = math.prod(chunk) * dtype.itemsize
    if size > limits.CHUNK_BYTES:
        raise InputError(
            f"its chunks of shape {list(chunk)} hold {size:,} bytes, over the limit of {limits.CHUNK_BYTES >> 20} MB"
        )
    if len(codecs) > _MOST_CODECS or sum(name.endswith("delta") for name, _ in codecs) > 1:
        raise InputError("it chains too many codecs")
    return [decoding_step(name, settings, size) for name, settings in reversed(codecs)]


def _decoder(steps: list[Step], dtype: np.dtype, chunk: Shape, axes: list[int]) -> Decoder:
    stored_shape, back = tuple(chunk[axis] for axis in axes), np.argsort(axes)

    def decode(data: Data) -> np.ndarray:
        for step in steps:
            data = step(data)
        return as_array(data, dtype, stored_shape).transpose(back)

    return decode


def _named(entry: Any) -> tuple[str, Mapping[str, Any]]:
    return (entry, {}) if isinstance(entry, str) else (entry["name"], entry.get("configuration") or {})


def _numeric_type(name: Any) -> np.dtype:
    if not isinstance(name, str) or not _TYPE.fullmatch(name):
        raise InputError(f"its type {str(name)[:60]} is not an integer, float or boolean type")
    return np.dtype(name)


def _shape(sides: Any, least: int) -> Shape:
    if not isinstance(sides, list) or len(sides) > 8 or any(type(side) is not int or side < least for side in sides):
        raise InputError(f"{str(sides)[:80]} is not a shape")
    return tuple(sides)


def _chunk_shape(sides: Any, shape: Shape) -> Shape:
    if len(_shape(sides, least=1)) != len(shape):
        raise InputError(f"its chunks {sides} do not have the axes of its shape {list(shape)}")
    return tuple(sides)


def _fill(value: Any, dtype: np.dtype) -> float:
    if isinstance(value, str) and value.startswith("0x"):
        return float(np.frombuffer(bytes.fromhex(value[2:]), dtype.newbyteorder(">"))[0])
    return float(value or 0)
