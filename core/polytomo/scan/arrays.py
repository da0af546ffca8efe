"""A stored array, read chunk by chunk. Unlike zarr's own reader it knows which chunks are there."""

import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from polytomo.errors import InputError
from polytomo.runtime import MB, in_parallel
from polytomo.scan import limits
from polytomo.scan.codecs import DAMAGE
from polytomo.scan.files import Files
from polytomo.scan.layout import ABSENT, Layout, Shape

CACHE_BYTES = 64 * MB
_BATCH_BYTES = 2 * MB


class StoredArray:
    """A `place` is a chunk's position in the grid of chunks. An absent chunk reads as the fill value."""

    def __init__(self, files: Files, name: str, layout: Layout) -> None:
        self._files, self.name, self._layout = files, name, layout
        self.shape, self.dtype, self.fill, self.chunk = layout.shape, layout.dtype, layout.fill, layout.chunk
        self.grid = tuple(-(-side // step) for side, step in zip(self.shape, self.chunk, strict=True))
        self.chunk_bytes = math.prod(self.chunk) * self.dtype.itemsize
        self._indices: dict[str, np.ndarray] = {}
        self._recent: OrderedDict[Shape, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    @cached_property
    def present(self) -> np.ndarray:
        """For each place, whether its chunk is stored. This reads every shard's index."""
        if math.prod(self.grid) > limits.CHUNKS:
            raise InputError(f"{self.name} has {math.prod(self.grid):,} chunks, over the limit of {limits.CHUNKS:,}")
        present = np.zeros(self.grid, bool)
        for key, file_place in self._stored_files():
            if self._layout.index is None:
                present[file_place] = True
                continue
            part = present[tuple(slice(at * n, (at + 1) * n) for at, n in self._by_file(file_place))]
            self._indices[key] = self._read_index(key)
            part[...] = (self._indices[key][..., 0] != ABSENT)[tuple(slice(side) for side in part.shape)]
        return present

    def key(self, place: Iterable[int]) -> str:
        """The file that holds a chunk."""
        numbers = self._layout.key_separator.join(str(at // n) for at, n in self._by_file(place))
        return f"{self.name}/{self._layout.key_prefix}{numbers}"

    def describe(self, place: Iterable[int]) -> str:
        """A chunk's name for a message."""
        place = [int(at) for at in place]
        return f"{self.key(place)} (its inner chunk {place})" if self.key(place) in self._indices else self.key(place)

    def extent(self, place: Iterable[int]) -> tuple[slice, ...]:
        return tuple(
            slice(at * step, min((at + 1) * step, side))
            for at, step, side in zip(place, self.chunk, self.shape, strict=True)
        )

    def decode(self, place: Shape) -> np.ndarray:
        """One chunk, cut to the array's edges. It is shared with other readers: do not write to it."""
        shape = tuple(part.stop - part.start for part in self.extent(place))
        if not self.present[place]:
            return np.broadcast_to(np.float64(self.fill), shape)
        with self._lock:
            chunk = self._recent.get(place)
        if chunk is None:
            chunk = self._decode_stored(place)[tuple(slice(side) for side in shape)]
            self._remember(place, chunk)
        return chunk

    def read(self, *region: slice, dtype: type = np.float32) -> np.ndarray:
        """A box of the array; axes that are not named are read whole."""
        slices = itertools.chain(region, itertools.repeat(slice(None)))
        box = [range(*part.indices(side)) for side, part in zip(self.shape, slices, strict=False)]
        out: np.ndarray = np.empty([len(span) for span in box], dtype)
        spans = (range(span.start // n, -(-span.stop // n)) for span, n in zip(box, self.chunk, strict=True))
        for place in itertools.product(*spans):
            pairs = [overlap(span.start, span.stop, part) for span, part in zip(box, self.extent(place), strict=True)]
            with np.errstate(over="ignore", invalid="ignore"):
                out[tuple(pair[0] for pair in pairs)] = self.decode(place)[tuple(pair[1] for pair in pairs)]
        return out

    def read_views(self, views: np.ndarray, first_row: np.ndarray, rows: int) -> np.ndarray:
        """Reads a window of rows in each view as float32 (bin, view, row, column), decoding each chunk once."""
        out = np.empty((self.shape[0], len(views), rows, self.shape[3]), np.float32)

        def copy(batch: list[tuple[Shape, np.ndarray]]) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                for place, picks in batch:
                    bins, stored_views, stored_rows, columns = self.extent(place)
                    chunk = self.decode(place)
                    for pick in picks:
                        to, source = overlap(first_row[pick], first_row[pick] + rows, stored_rows)
                        out[bins, pick, to, columns] = chunk[:, views[pick] - stored_views.start, source]

        def copy_runs(batch: list[tuple[Shape, np.ndarray]]) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                for place, picks in batch:
                    bins, stored_views, stored_rows, columns = self.extent(place)
                    to, source = overlap(first_row[0], first_row[0] + rows, stored_rows)
                    inside = _as_slice(views[picks] - stored_views.start)
                    out[bins, _as_slice(picks), to, columns] = self.decode(place)[:, inside, source]

        work = list(self._places_of(views, first_row, rows))
        size = len(work) if self.chunk_bytes > CACHE_BYTES else -(-_BATCH_BYTES // self.chunk_bytes)
        batches = [work[start : start + size] for start in range(0, len(work), max(size, 1))]
        in_parallel(copy if (first_row != first_row[:1]).any() else copy_runs, batches)
        return out

    def forget(self) -> None:
        """Free the chunks that were kept for the next read."""
        with self._lock:
            self._recent.clear()

    def _places_of(self, views: np.ndarray, first_row: np.ndarray, rows: int) -> Iterator[tuple[Shape, np.ndarray]]:
        """Each chunk that a read touches, with the positions in `views` that it serves."""
        blocks = views // self.chunk[1]
        order = np.argsort(blocks, kind="stable")
        for picks in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(views) else ():
            low, high = first_row[picks].min(), first_row[picks].max() + rows
            row_places = range(low // self.chunk[2], -(-high // self.chunk[2]))
            for place in itertools.product(range(self.grid[0]), [blocks[picks[0]]], row_places, range(self.grid[3])):
                yield place, picks

    def _remember(self, place: Shape, chunk: np.ndarray) -> None:
        with self._lock:
            self._recent[place] = chunk
            while len(self._recent) > max(1, CACHE_BYTES // (self.chunk_bytes + 512)):
                self._recent.popitem(last=False)

    def _by_file(self, place: Iterable[int]) -> Iterator[tuple[int, int]]:
        return zip(place, self._layout.per_file, strict=True)

    def _stored_files(self) -> Iterator[tuple[str, Shape]]:
        prefix = f"{self.name}/{self._layout.key_prefix}"
        counts = [-(-side // n) for side, n in self._by_file(self.grid)]
        for key in self._files.keys:
            words = key.removeprefix(prefix).split(self._layout.key_separator) if key.startswith(prefix) else []
            if len(words) == len(counts) and all(
                word.isascii() and word.isdigit() and len(word) < 12 for word in words
            ):
                place = tuple(map(int, words))
                if list(map(str, place)) == words and all(at < n for at, n in zip(place, counts, strict=True)):
                    yield key, place

    def _read_index(self, key: str) -> np.ndarray:
        index, size = self._layout.index, self._files.size(key)
        assert index is not None
        if size < index.size:
            raise InputError(f"the shard {key} is cut short: it has {size:,} bytes, too few for its index")
        start = 0 if index.at_start else size - index.size
        data = self._files.read(key, start, start + index.size)
        try:
            table = index.decode(data)
        except DAMAGE as error:
            raise InputError(f"the shard {key} is cut short or damaged: its index is unreadable ({error})") from None
        spans = table[table[..., 0] != ABSENT].astype(np.float64)
        if (spans.sum(axis=1) > size).any():
            raise InputError(f"the shard {key} is cut short: its index points past its end")
        return table

    def _decode_stored(self, place: Shape) -> np.ndarray:
        key = self.key(place)
        if key in self._indices:
            start, length = map(int, self._indices[key][tuple(at % n for at, n in self._by_file(place))])
        else:
            start, length = 0, self._files.size(key)
        if length > 2 * self.chunk_bytes + MB:
            raise InputError(f"The chunk {self.describe(place)} has {length:,} bytes, far more than its shape holds.")
        data = self._files.read(key, start, start + length)
        try:
            return self._layout.decode(data)
        except (*DAMAGE, TypeError) as error:
            raise InputError(f"The chunk {self.describe(place)} is cut short or damaged: {error}.") from None


def overlap(start: int, stop: int, part: slice) -> tuple[slice, slice]:
    """What `start:stop` and `part` share, counted from the start of each."""
    low = max(start, part.start)
    high = max(low, min(stop, part.stop))
    return slice(low - start, high - start), slice(low - part.start, high - part.start)


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Evenly rising indices as a slice, which numpy copies through without a temporary."""
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    even = step > 0 and (len(indices) < 3 or (np.diff(indices) == step).all())
    return slice(indices[0], indices[-1] + 1, step) if even else indices
