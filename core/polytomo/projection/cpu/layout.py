"""Copying between the public layouts and the kernels', in which z or the row runs fastest and fills vectors."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numba import types

from polytomo.projection.cpu.lanes import WIDTH, constant, intrinsic, kernel, pointer
from polytomo.runtime import in_parallel, threads

LEAD, SLACK = 16, 4 * WIDTH  # floats of room before an array, and after it


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def lines(*shape: int) -> np.ndarray:
    """Allocates zeros that start on a cache line, with room on both sides for a vector that is read past an end."""
    size = math.prod(shape)
    memory = np.zeros(LEAD + 16 + size + SLACK, np.float32)
    start = LEAD + -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)


def shares(count: int, parts: int | None = None) -> list[tuple[int, int]]:
    """Cuts `range(count)` into even runs, by default one per thread."""
    edges = np.linspace(0, count, min(count, parts or threads()) + 1).astype(int).tolist()
    return list(pairwise(edges))


def transpose(source: np.ndarray, target: np.ndarray, shared: bool = True) -> None:
    """Copies (bin, sheet, a, b) to (bin, sheet, b, a). Either may be a strided view, if its last axis is dense.

    Work that already runs on one of the pool's threads must not be `shared` out again.
    """
    bins, sheets, rows, columns = source.shape
    strides = [stride // 4 for array in (source, target) for stride in array.strides[:3]]
    flat = [np.lib.stride_tricks.as_strided(array, (1,), (4,)) for array in (source, target)]
    parts = None if shared and source.size > 200_000 else 1
    in_parallel(lambda run: _transpose(*flat, *strides, bins, *run, rows, columns), shares(sheets, parts))


@kernel
def _transpose(
    source: np.ndarray,
    target: np.ndarray,
    from_bin: int,
    from_sheet: int,
    from_row: int,
    to_bin: int,
    to_sheet: int,
    to_row: int,
    bins: int,
    first: int,
    last: int,
    rows: int,
    columns: int,
) -> None:
    for sheet in range(first, last):
        for b in range(bins):
            read, write = b * from_bin + sheet * from_sheet, b * to_bin + sheet * to_sheet
            if rows < WIDTH or columns < WIDTH:
                for row in range(rows):
                    for column in range(columns):
                        target[np.uint64(write + column * to_row + row)] = source[
                            np.uint64(read + row * from_row + column)
                        ]
                continue
            for top in range(0, rows, WIDTH):
                for left in range(0, columns, WIDTH):
                    row, column = min(top, rows - WIDTH), min(left, columns - WIDTH)  # the last squares overlap
                    _square(
                        source, read + row * from_row + column, from_row, target, write + column * to_row + row, to_row
                    )


@intrinsic
def _square(typing: Any, source: Any, read: Any, from_row: Any, target: Any, write: Any, to_row: Any) -> Any:
    """Transposes WIDTH × WIDTH floats in registers, by interleaving halves log₂(WIDTH) times."""
    half = WIDTH // 2
    masks = [constant([start + lane // 2 + lane % 2 * WIDTH for lane in range(WIDTH)]) for start in (0, half)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row_of(kind: Any, side: Any, row: int) -> Any:
            array, at, stride = side
            return pointer(context, builder, kind, array, builder.add(at, builder.mul(stride, stride.type(row))), WIDTH)

        rows = [builder.load(row_of(source, args[:3], row), align=4) for row in range(WIDTH)]
        for _ in range(WIDTH.bit_length() - 1):
            rows = [builder.shuffle_vector(rows[i], rows[i + half], mask) for i in range(half) for mask in masks]
        for row, value in enumerate(rows):
            builder.store(value, row_of(target, args[3:], row), align=4)

    return types.void(source, types.int64, types.int64, target, types.int64, types.int64), emit
