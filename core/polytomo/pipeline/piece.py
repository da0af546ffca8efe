"""What a task leaves for the stitch: its kept slices, one more at each cut, and its figures."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec

FORMAT_VERSION = 1
VOLUME = "volume"
BLOCK_VALUES = 2**21


def write_piece(store: Store, images: Mapping[str, np.ndarray], figures: Mapping[str, Any]) -> None:
    """Images are (bin, z, y, x). The figures go last, so a piece that has them is whole."""
    group = zarr.create_group(store, overwrite=True)
    for name, image in images.items():
        depth = int(np.clip(BLOCK_VALUES // image[:, 0].size, 1, image.shape[1]))
        array = group.create_array(
            name,
            shape=image.shape,
            dtype=np.float32,
            chunks=(len(image), -(-image.shape[1] // -(-image.shape[1] // depth)), *image.shape[2:]),
            compressors=Crc32cCodec(),
            fill_value=np.nan,
        )
        for start in range(0, image.shape[1], array.chunks[1]):
            array[:, start : start + array.chunks[1]] = image[:, start : start + array.chunks[1]]
    group.attrs["polytomo"] = {"version": FORMAT_VERSION, "images": list(images), **figures}


class Piece:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.figures: dict[str, Any] = zarr.open_group(store, mode="r").attrs["polytomo"]  # type: ignore[assignment]

    def blocks(self, name: str) -> Iterator[np.ndarray]:
        """All of an image's slices, a few at a time."""
        array = zarr.open_array(self._store, path=name, mode="r")
        for start in range(0, array.shape[1], array.chunks[1]):
            block = np.asarray(array[:, start : start + array.chunks[1]])
            if np.isnan(block[0, 0, 0, 0]):
                raise OSError(f"a chunk of the piece {self.figures['task']} is lost; run the job again")
            yield block
