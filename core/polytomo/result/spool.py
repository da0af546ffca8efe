"""Turns a layer of chunks into slices and back, without holding a large layer in memory."""

from tempfile import SpooledTemporaryFile

import numpy as np
from numpy.typing import NDArray

SPOOL_BYTES = 48 * 2**20


class Spool:
    """A buffer of slices (channel, y, x), accessed by runs of rows. Past `SPOOL_BYTES` it moves to a file."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._shape = shape
        self._file = SpooledTemporaryFile(SPOOL_BYTES)  # noqa: SIM115 - lives until `close`

    def put(self, z: int, channel: int, top: int, rows: NDArray[np.float32]) -> None:
        self._seek(z, channel, top)
        self._file.write(np.ascontiguousarray(rows, np.float32).data)

    def get(self, z: int, channel: int, top: int, rows: NDArray[np.float32]) -> NDArray[np.float32]:
        """Reads into `rows`, which must be contiguous."""
        self._seek(z, channel, top)
        self._file.readinto(rows.data.cast("B"))
        return rows

    def close(self) -> None:
        self._file.close()

    def _seek(self, z: int, channel: int, top: int) -> None:
        channels, ny, nx = self._shape
        self._file.seek(4 * ((z * channels + channel) * ny + top) * nx)
