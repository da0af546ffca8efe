"""Writing a scan from arrays. It appears whole and valid, or not at all."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import ArrayLike
from pydantic import BaseModel
from zarr.codecs import BloscCodec, Crc32cCodec

from polytomo.errors import InputError, unknown
from polytomo.geometry import Grid
from polytomo.publish import staged
from polytomo.runtime import MB
from polytomo.scan.archive import pack_scan
from polytomo.scan.attributes import VERSION, Attributes, parse_attributes
from polytomo.scan.consistency import pose_faults
from polytomo.scan.opening import description_faults, open_scan, refuse

_CHUNK_BYTES = 2 * MB
_CHUNK_ROWS = 32
_BLOCK_BYTES = 32 * MB


def write_scan(
    path: str | os.PathLike[str],
    projections: Any,
    *,
    geometry: Mapping[str, Any],
    signal: str,
    angles_deg: ArrayLike | None = None,
    z_mm: ArrayLike | None = None,
    flat: Any = None,
    dark: Any = None,
    mask: ArrayLike | None = None,
    vectors: ArrayLike | None = None,
    reference: Any = None,
    overwrite: bool = False,
    **attributes: Any,
) -> None:
    """Write a scan as a folder, or as a zip if `path` ends in `.zip`. All names are those of the scan format.

    `projections` is (bin, view, row, column). It may be any lazy array with `shape`, `dtype` and slicing, such as an
    HDF5 dataset or a memory map, and is copied a few views at a time. A slab scan gives `slabs` and no angles.
    """
    given = dict(projections=projections, flat=flat, dark=dark, reference=reference)  # noqa: C408
    small = dict(angles_deg=angles_deg, z_mm=z_mm, vectors=vectors, mask=mask)  # noqa: C408
    arrays = {name: _as_array(name, value) for name, value in (given | small).items() if value is not None}
    document = _document({"version": VERSION, "signal": signal, "geometry": geometry, **attributes})
    _check(document, arrays)
    target = Path(path).expanduser()
    with staged(target, overwrite, scan=True) as draft:
        folder = draft.with_suffix(".folder") if target.suffix.lower() == ".zip" else draft
        group = zarr.create_group(folder, attributes={"polytomo": document})
        for name, array in arrays.items():
            _write_array(group, name, array)
        open_scan(folder).close()
        if folder != draft:
            pack_scan(folder, draft)


def _as_array(name: str, value: Any) -> Any:
    lazy = isinstance(getattr(value, "dtype", None), np.dtype) and hasattr(value, "shape")
    try:
        array = value if lazy else np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None
    if array.dtype.kind not in ("biuf" if name == "mask" else "iuf") or array.dtype.itemsize > 8:
        raise InputError(f"{name} must be of an integer or float type, not {array.dtype}.")
    return np.asarray(array, np.float64) if name in ("angles_deg", "z_mm", "vectors") else array


def _document(attributes: dict[str, Any]) -> Any:
    if strays := [key for key in attributes if key not in Attributes.model_fields]:
        raise InputError(unknown("attribute", strays[0], Attributes.model_fields))
    present = {key: value for key, value in attributes.items() if value is not None}
    try:
        return json.loads(json.dumps(present, default=_plain))
    except (TypeError, ValueError) as error:
        raise InputError(f"The scan's attributes must be plain JSON values ({error}).") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Grid):
        return value.to_json()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_none=True)
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"one is a {type(value).__name__}")


def _check(document: Any, arrays: dict[str, Any]) -> None:
    """Refuse before the long copy whatever can be known without it."""
    faults: list[str] = []
    attributes = parse_attributes(document, faults)
    faults += attributes.subject.faults() if attributes else ()
    refuse(faults + description_faults(attributes, {name: tuple(array.shape) for name, array in arrays.items()}))
    names = ["vectors"] if "vectors" in arrays else ["angles_deg", "z_mm"]
    refuse(list(pose_faults({name: arrays[name] for name in names if name in arrays})))


def _write_array(group: zarr.Group, name: str, source: Any) -> None:
    """Writes every chunk, with a checksum, so that loss and damage always show."""
    shape, dtype = tuple(source.shape), source.dtype.newbyteorder("=")
    chunk = _chunk_shape(shape, dtype.itemsize)
    array = group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunk,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        config={"write_empty_chunks": True},
    )
    if len(shape) < 4:
        array[...] = np.asarray(source[...])
        return
    step = chunk[1] * max(1, _BLOCK_BYTES // (chunk[1] * shape[0] * shape[2] * shape[3] * dtype.itemsize))
    for start in range(0, shape[1], step):
        array[:, start : start + step] = np.asarray(source[:, start : start + step])


def _chunk_shape(shape: tuple[int, ...], item_bytes: int) -> tuple[int, ...]:
    """Chooses bands of rows, so that a task that needs a window of each view decodes little else."""
    if len(shape) < 4:
        return (1, *shape[1:]) if len(shape) == 3 else shape
    bins, views, rows, columns = shape
    band = math.ceil(rows / math.ceil(rows / _CHUNK_ROWS))
    fitting = min(_CHUNK_BYTES // (band * columns), 4 * _BLOCK_BYTES // (bins * rows * columns)) // item_bytes
    return 1, max(1, min(views, fitting)), band, columns
