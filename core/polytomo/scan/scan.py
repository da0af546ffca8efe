"""An open scan: what it describes, and its rays in any block."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid
from polytomo.physics import Energies
from polytomo.runtime import MB, in_parallel
from polytomo.scan.arrays import CACHE_BYTES, StoredArray
from polytomo.scan.attributes import Attributes, Signal
from polytomo.scan.files import Files
from polytomo.scan.flat_field import FlatField
from polytomo.scan.measurement import Block, Measurement, PhotonCounts
from polytomo.scan.reading import RayCorrection, to_measurement

_SAMPLE_VALUES = 1 << 17
_BLOCK_VALUES = 1 << 23
_ROOT_KEYS = ("zarr.json", ".zgroup", ".zattrs")


@dataclass(eq=False, repr=False)
class Scan:
    """Made by `open_scan`. `warnings` holds what seemed odd when it was opened."""

    attributes: Attributes
    geometry: Geometry
    volume: Grid
    arrays: dict[str, StoredArray]
    warnings: list[str]
    _files: Files
    _levels: FlatField

    @property
    def shape(self) -> tuple[int, ...]:
        """(bin, view, row, column)"""
        return self.arrays["projections"].shape

    @property
    def bins(self) -> int:
        return self.shape[0]

    @property
    def signal(self) -> Signal:
        return self.attributes.signal

    @property
    def energies(self) -> Energies:
        """The bins' energies. They are unknown if several bins state only a spectrum, and not how they share it."""
        energies = self.attributes.energies
        return Energies() if energies.spectrum and not energies.bins_kev and self.bins > 1 else energies

    @property
    def subject(self) -> dict[str, Any]:
        """The patient's details, which must never be logged."""
        subject = self.attributes.subject
        return subject.model_dump(include=set(type(subject).model_fields), exclude_none=True)

    @property
    def is_slab_scan(self) -> bool:
        """Whether its views are stacks of slabs, for a calibration, and not directions through an object."""
        return self.attributes.slabs is not None

    @property
    def has_reference(self) -> bool:
        return "reference" in self.arrays

    @property
    def read_memory_mb(self) -> float:
        """The most memory that an open scan holds, beside the arrays that a read returns."""
        projections = self.arrays["projections"]
        chunks = min(CACHE_BYTES, projections.chunk_bytes * math.prod(projections.grid)) + 3 * projections.chunk_bytes
        return (chunks + 9 * self._levels.usable.size) / MB

    @cached_property
    def flat_field(self) -> FlatField:
        block = self._block(*self.sample())
        return self._levels.with_floor_from(self.stored(block), block)

    def measure(
        self, views: ArrayLike, first_row: ArrayLike = 0, rows: int | None = None, ceiling: float | None = None
    ) -> PhotonCounts:
        """Reads counts, flat and validity before the logarithm, with no correction. The arguments are `read`'s."""
        if self.signal != "counts":
            raise InputError(f"This needs a scan of counts, but the signal is {self.signal}.")
        block = self._block(views, first_row, rows)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return self.flat_field.counts(self.stored(block), block, ceiling)

    def read(
        self,
        views: ArrayLike,
        first_row: ArrayLike = 0,
        rows: int | None = None,
        ceiling: float | None = None,
        *,
        corrections: Sequence[RayCorrection] = (),
        keep_counts: bool = False,
    ) -> Measurement:
        """Reads `rows` rows of each view, from its `first_row` on. Stored values at or over `ceiling` are left out."""
        block = self._block(views, first_row, rows)
        return to_measurement(self.stored(block), block, self.flat_field, corrections, ceiling, keep_counts)

    def stored(self, block: Block) -> np.ndarray:
        """Reads a block's values as they are stored, in float32."""
        return self.arrays["projections"].read_views(block.views, block.first_row, block.rows)

    def blocks(
        self, views: ArrayLike, values: int = _BLOCK_VALUES, rows: range | None = None
    ) -> Iterator[tuple[np.ndarray, int, int]]:
        """Gives the arguments of reads of about `values` each, which follow the stored chunks.

        Together they cover these views in `rows`, or in all rows.
        """
        picked = np.sort(np.asarray(views, np.int64))
        bins, _, all_rows, columns = self.shape
        rows = range(all_rows) if rows is None else rows
        _, chunk_views, chunk_rows, _ = self.arrays["projections"].chunk
        fitting_rows = values // (bins * columns * min(chunk_views, len(picked)))
        band = min(all_rows, max(chunk_rows, fitting_rows // chunk_rows * chunk_rows))
        step = max(1, values // (bins * min(band, len(rows)) * columns))
        step = step // chunk_views * chunk_views or step
        for edge in range(rows.start // band * band, rows.stop, band):
            first_row, stop = max(edge, rows.start), min(edge + band, rows.stop)
            for start in range(0, len(picked), step):
                yield picked[start : start + step], first_row, stop - first_row

    def sample(self) -> tuple[np.ndarray, int, int]:
        """Gives the arguments of a small read that is the same for any chunking: the middle rows of a few views."""
        bins, views, rows, columns = self.shape
        band = min(rows, max(1, _SAMPLE_VALUES // (3 * bins * columns)))
        count = min(views, max(3, min(views // 3, _SAMPLE_VALUES // (bins * rows * columns))))
        return ((np.arange(count) + 0.5) * views / count).astype(np.int64), (rows - band) // 2, band

    def read_reference(self, start: int, stop: int) -> np.ndarray:
        """Slices of the truth, as (bin, z, y, x)."""
        if not self.has_reference:
            raise InputError("The scan has no reference.")
        return self.arrays["reference"].read(slice(None), slice(start, stop))

    def checksum(self) -> str:
        """SHA-256 over each stored file's name, size and CRC-32: the same for a folder and its zip."""
        return self._checksum

    def stamp(self) -> str:
        """Changes when a file is added, lost or rewritten. It reads no data, and holds for this copy only."""
        return self._digest(self._files.stamp)

    def forget(self) -> None:
        """Lets go of the decoded chunks that it keeps."""
        for array in self.arrays.values():
            array.forget()

    def close(self) -> None:
        self.forget()
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Scan({self.signal}, {self.geometry.beam} beam, (bin, view, row, column) = {self.shape})"

    def _block(self, views: ArrayLike, first_row: ArrayLike, rows: int | None) -> Block:
        picked = np.asarray(views, np.int64).reshape(-1)
        first = np.broadcast_to(np.asarray(first_row, np.int64), picked.shape)
        _, view_count, row_count, _ = self.shape
        rows = row_count - int(first.max(initial=0)) if rows is None else int(rows)
        if ((picked < 0) | (picked >= view_count) | (first < 0) | (first + rows > row_count)).any() or rows < 1:
            raise IndexError(f"the views or rows lie outside the scan's {view_count} views of {row_count} rows")
        return Block(picked, first, rows)

    @cached_property
    def _checksum(self) -> str:
        return self._digest(self._files.crc)

    def _digest(self, mark: Callable[[str], object]) -> str:
        keys = sorted(key for key in self._files.keys if key in _ROOT_KEYS or key.split("/")[0] in self.arrays)
        lines = in_parallel(lambda key: f"{key} {self._files.size(key)} {mark(key)}\n", keys)
        return hashlib.sha256("".join(lines).encode(errors="replace")).hexdigest()
