"""Streams slices into an OME-Zarr image and its pyramid."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.storage import StorePath

from polytomo.geometry import Grid
from polytomo.result.checksums import with_checksums
from polytomo.result.figures import plain_json
from polytomo.result.layout import FORMAT_VERSION, ome_metadata, pyramid
from polytomo.result.shards import ShardWriter
from polytomo.result.spool import SPOOL_BYTES


class ResultWriter:
    """Writes an image at `path` in `store`. Its group is written last, so an unfinished image does not open."""

    def __init__(self, store: Store, grid: Grid, bins: int, path: str = "") -> None:
        self._store, self._path, self._bins = store, path, bins
        self._levels = pyramid(grid)
        root = StorePath(store, path)
        self._writers = [ShardWriter(root / str(index), level, bins) for index, level in enumerate(self._levels)]
        self._unpaired: dict[int, NDArray[np.float32]] = {}
        self._written = 0
        self._created = datetime.now().astimezone().isoformat(timespec="microseconds")

    def write(self, slices: NDArray[np.floating]) -> None:
        """Takes the next slices (bin, n, y, x), in rising z."""
        nz, ny, nx = self._levels[0].shape
        if slices.shape != (self._bins, slices.shape[1], ny, nx) or self._written + slices.shape[1] > nz:
            raise ValueError(f"Slices {slices.shape} do not follow {self._written} of {(self._bins, nz, ny, nx)}.")
        for planes in np.asarray(slices, np.float32).swapaxes(0, 1):
            if not np.isfinite(planes).all():
                raise FloatingPointError(f"Slice {self._written} holds values that are not finite.")
            self._add(0, planes)
            self._written += 1

    def finish(self, attributes: Mapping[str, Any]) -> None:
        """Completes the image, with `attributes` as its attribute `polytomo`. A second call replaces them.

        An image inside a result does not repeat the result's `subject`.
        """
        if self._written != self._levels[0].shape[0]:
            raise ValueError(f"Only {self._written} of {self._levels[0].shape[0]} slices were written.")
        for index, writer in enumerate(self._writers):
            if index in self._unpaired:
                self._add(index, self._unpaired.pop(index))
            writer.close()
        own = {**attributes, "version": FORMAT_VERSION, "created": self._created}
        if self._path:
            own.pop("subject", None)
        described = plain_json({"ome": ome_metadata(self._levels), "polytomo": own})
        group = zarr.open_group(self._store, path=self._path, mode="a", zarr_format=3)
        group.attrs.put(with_checksums(group.store_path, described, len(self._levels)))

    def _add(self, index: int, planes: NDArray[np.float32]) -> None:
        """Gives a slice to one level, and its average to the next."""
        self._writers[index].add(planes)
        coarser = index + 1
        if coarser == len(self._levels):
            return
        along_z, along_y, along_x = self._levels[coarser].factors
        planes = _average(_average(planes, along_y).swapaxes(1, 2), along_x).swapaxes(1, 2)
        if along_z == 1:
            self._add(coarser, planes)
        elif coarser in self._unpaired:
            self._add(coarser, (self._unpaired.pop(coarser) + planes) / 2)
        else:
            self._unpaired[coarser] = planes.copy()


def writer_memory_mb(grid: Grid, bins: int) -> int:
    """An upper bound on what a `ResultWriter` holds at once, beyond the slices that it is given."""
    levels = pyramid(grid)
    spools = sum(min(SPOOL_BYTES, 4 * bins * level.shard[0] * math.prod(level.shape[1:])) for level in levels)
    depth, height, width = levels[0].shard
    bands_and_shards = 2 * 4 * depth * height * (grid.shape[2] + width)
    averages = 2 * 4 * bins * math.prod(grid.shape[1:])
    return math.ceil((spools + bands_and_shards + averages) / 2**20)


def _average(planes: NDArray[np.float32], factor: int) -> NDArray[np.float32]:
    """Averages pairs along axis 1 if `factor` is 2. An unpaired last element is kept as it is."""
    if factor == 1:
        return planes
    mean = planes[:, ::2].copy(order="K")
    paired = mean[:, : planes.shape[1] // 2]
    paired += planes[:, 1::2]
    paired *= 0.5
    return mean
